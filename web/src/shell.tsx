import type { JSX } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { useData } from "./data.ts";
import { goLive } from "./live.ts";
import { Menu } from "./menu.tsx";
import { HOME, type Page } from "./pages/index.ts";
import { TITLES } from "./pages/titles.ts";
import { Problem } from "./parts/basics.tsx";
import { CHECKING, Protection, TONES, unknown } from "./protection.ts";
import { chooseWorkspace, signOut } from "./signing-in.ts";
import type { Me, Overview, ProtectionView } from "./types.ts";

/** What surrounds every page, for someone who is signed in. */
export function Shell({ page }: { page: Page }): JSX.Element {
  useEffect(goLive, []);
  const { data: me, error: refusal } = useData<Me>("me");
  const overview = useData<Overview>("overview").data;
  const { data, error } = useData<ProtectionView>("protection");
  const protection = error ? { error } : { data };
  const verdict = error ? unknown(error) : (data?.verdict ?? CHECKING);
  const elsewhere = protection.data?.elsewhere ?? [];
  const alarm = [verdict, ...elsewhere].find(({ state }) => state === "failed")?.headline;

  useEffect(() => {
    document.title = `${alarm ? `⚠ ${alarm}` : TITLES[page.name]} · Belfry`;
    return () => {
      document.title = "Belfry";
    };
  }, [alarm, page]);

  const heading = useRef<HTMLHeadingElement>(null);
  useEffect(() => {
    heading.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [page]);

  const isOn = (one: Page): boolean => !one.isOn || (overview !== undefined && one.isOn(overview));

  if (!me) {
    return (
      <main class="door">
        <h1>{refusal ? unknown(refusal).headline : "Belfry"}</h1>
        <Problem text={refusal} />
        {refusal && (
          <button type="button" onClick={signOut}>
            Sign out
          </button>
        )}
      </main>
    );
  }
  return (
    <div class="shell">
      <Menu me={me} current={page} isShown={(one) => (!one.ownersOnly || me.owner) && isOn(one)} />
      <main>
        {verdict.state === "failed" && page !== HOME && (
          <p class="notice bad" role="alert">
            <a href="#overview">{verdict.headline}</a>
          </p>
        )}
        {elsewhere.map(({ workspaceId, name, state, headline, page }) => (
          <p key={workspaceId} class={`notice ${TONES[state]} words`} role="alert">
            In the workspace of <bdi>{name}</bdi>:{" "}
            <a href={`#${page ?? "overview"}`} onClick={() => chooseWorkspace(workspaceId)}>
              {headline}
            </a>
          </p>
        ))}
        <h1 ref={heading} tabIndex={-1}>
          {TITLES[page.name]}
        </h1>
        {isOn(page) ? (
          <Protection.Provider value={protection}>
            <page.View me={me} verdict={verdict} overview={overview} />
          </Protection.Provider>
        ) : (
          <p class="empty">
            {overview ? "This is off on this tower. See docs/cosigner.md." : "Loading…"}
          </p>
        )}
      </main>
    </div>
  );
}
