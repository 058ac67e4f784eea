import { TestClock } from "./clock.ts";
import { rescueTower } from "./rescue.ts";

/** Two paired towers on one practice chain and one clock. `home` has the coins. */
export async function partnerTowers(friendsOptions = { allowPrivateTargets: true }) {
  const clock = new TestClock();
  const home = await rescueTower({ clock });
  const friend = await rescueTower({ clock, chain: home.chain, ...friendsOptions });
  const { line } = await home.owner.post("partners/invitations", { name: "Ada" });
  await friend.owner.post("partners", { line, name: "Home" });
  const { until } = home;
  const partnerOf = async ({ owner }) => (await owner.get("partners")).partners[0];
  await until(async () => (await partnerOf(home)).ourAllowances.length > 0);
  const copyOf = async ({ id }) => (await home.owner.get(`rescues/${id}/partners`)).copies[0];
  const confirmed = (vault) =>
    until(async () => {
      const copy = await copyOf(vault);
      return copy?.state === "confirmed" && copy;
    });
  return {
    ...{ clock, chain: home.chain, home, friend, until, line, partnerOf, copyOf, confirmed },
    async shared(shape = {}, terms = {}) {
      const vault = await home.armed(shape, terms);
      await home.owner.call("PUT", `rescues/${vault.id}/partners`);
      return { ...vault, link: (await confirmed(vault)).standDownLink };
    },
    /** Waits until the friend's tower has opened a copy, and its rescue is in this state. */
    theirs: (state) =>
      until(async () =>
        (await friend.owner.get("rescues")).rescues.find(({ status }) => status === state),
      ),
    /** Waits for a message to the owner of `home`. */
    told: (type) => until(() => home.hook.bodies.find((body) => body.type === type), 1000),
    /** Starts a tower again where its partner expects it. */
    restart: (world) => world.start({ port: Number(new URL(world.url).port) }),
  };
}
