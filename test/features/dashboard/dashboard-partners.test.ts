import { expect } from "vitest";
import { newRescuable } from "../../../src/demo/index.ts";
import { claim, PASSWORD } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { programStage } from "../../../testkit/program.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";

testWithChromium(
  "from an invitation to a stand-down that a partner has not confirmed",
  async () => {
    const [home, other, hook, page] = await Promise.all([
      programStage(),
      programStage(),
      started(new Hook()),
      openPage(),
    ]);
    const friendsFlags = [
      ...other.base,
      "--enable-regtest",
      home.esplora.url,
      "--allow-private-targets",
    ];
    const [run, friend] = await Promise.all([
      home.serve([...home.flags, "--notify", hook.target]),
      other.serve(friendsFlags),
    ]);
    const [owner, ada] = await Promise.all(
      [run, friend].map(async (one) => claim(one, (await one.printed(/http\S+#setup=\w+/))[0])),
    );
    await owner.post(
      "rescues?name=Savings",
      newRescuable(home.chain, { rates: [1, 900, 2000] }).file,
    );

    await page.goto(`${run.url}/#partners`);
    await page.submit({ Email: owner.email, Password: PASSWORD }, "Sign in");
    await page.shows("This tower has no partner");
    await page.submit({ "Their name": "Unused" }, "Make an invitation");
    await page.shows("belfry-partner:");
    await page.push("Withdraw the invitation");
    await page.submit({ "Their line": "nonsense" }, "Pair the towers");
    await page.shows("must be the whole line");
    const { line } = await ada.post("partners/invitations", {});
    await page.submit({ "Their line": line, Name: "<i>Ada" }, "Pair the towers");
    await page.shows("The towers are paired");
    await page.getByText("Change its allowance or settings").click();
    await page.submit({ "Allowance in sats": "120000" }, "Change it");
    await page.shows("120,000 sats on regtest");

    const copy = page.locator(".account");
    await page.visit("Rescues");
    await page.push("Share with partners");
    await copy.getByText("It has confirmed the rescue and its terms").waitFor();
    await page.getByText("Its stand-down link").click();
    const link = await page.getByText(/\/stand-down\/\w+/).textContent();
    await page.visit("Partners");
    await copy.getByText("It has confirmed the rescue and its terms").waitFor();
    await inspect(page, "partners");
    await page.setViewportSize({ width: 390, height: 700 });
    await inspect(page, "partners-390");

    await page.goto(link);
    await page.push("Stand it down");
    await page.shows("It will not rescue the first opening within 24 hours");
    await inspect(page, "partner-link-390");

    await friend.kill();
    await page.goto(`${run.url}/#rescues`);
    await page.push("I am about to open it");
    await copy.getByText("may still sweep your withdrawal").waitFor();
    await inspect(page, "partner-unconfirmed-390");
    expect(page.faults).toEqual([]);
  },
);
