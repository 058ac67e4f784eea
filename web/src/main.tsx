import { type JSX, render } from "preact";
import { SetUp, SignIn, SignUp } from "./door.tsx";
import { useObserved } from "./observable.ts";
import { HOME, PAGES } from "./pages/index.ts";
import { place } from "./place.ts";
import { keepSubscribed } from "./push.ts";
import { session, setSession } from "./session.ts";
import { Shell } from "./shell.tsx";

function arrive(): void {
  const [, token] = /^#session=(.+)/.exec(location.hash) ?? [];
  // The demo's link. It never replaces a session, or a stranger's link could swap the account.
  if (token && !session.value) setSession({ token });
  if (token) history.replaceState(null, "", "#overview");
  place.set(location.hash.slice(1));
}

function App(): JSX.Element {
  const [here, signedIn] = [useObserved(place), useObserved(session)];
  if (here.startsWith("setup=")) return <SetUp token={here.slice("setup=".length)} />;
  if (!signedIn) return here === "sign-up" ? <SignUp /> : <SignIn />;
  const page = PAGES.find(({ name }) => name === here.split("/")[0]) ?? HOME;
  // With another key, nothing that was read for the last account or workspace stays.
  return <Shell key={JSON.stringify(signedIn)} page={page} />;
}

addEventListener("hashchange", arrive);
arrive();
keepSubscribed();
render(<App />, document.getElementById("app") as HTMLElement);
