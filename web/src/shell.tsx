import type { JSX } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { call } from "./api.ts";
import { useData } from "./data.ts";
import { goLive } from "./live.ts";
import { HOME, PAGES, type Page } from "./pages/index.ts";
import { Problem } from "./parts/basics.tsx";
import { type Session, setSession } from "./session.ts";
import type { Health, Me, Overview } from "./types.ts";
import { unknown, type Verdict, verdictOf } from "./verdict.ts";

const CHECKING: Verdict = { tone: "plain", headline: "Checking…", reasons: [] };

/** What surrounds every page, for someone who is signed in. */
export function Shell({ session, page }: { session: Session; page: Page }): JSX.Element {
  useEffect(goLive, []);
  const { data: me, error: refusal } = useData<Me>("me");
  const overview = useData<Overview>("overview");
  const health = useData<Health>("health");
  const error = health.error ?? overview.error;
  const known = overview.data && health.data && verdictOf(overview.data, health.data);
  const verdict = error ? unknown(error) : (known ?? CHECKING);
  const grave = verdict.tone === "bad";

  useEffect(() => {
    document.title = `${grave ? `⚠ ${verdict.headline}` : page.title} · Belfry`;
    return () => {
      document.title = "Belfry";
    };
  }, [grave, verdict.headline, page]);

  const heading = useRef<HTMLHeadingElement>(null);
  useEffect(() => {
    heading.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [page]);

  const isOn = (one: Page): boolean =>
    !one.isOn || (overview.data !== undefined && one.isOn(overview.data));

  if (!me) {
    return (
      <main class="door">
        <h1>{refusal ? unknown(refusal).headline : "Belfry"}</h1>
        <Problem text={refusal} />
      </main>
    );
  }
  return (
    <div class="shell">
      <header>
        <a class="brand" href="#overview">
          <img src="bell.svg" alt="" width="28" height="28" />
          Belfry
        </a>
        <nav aria-label="Pages">
          {PAGES.filter((one) => (!one.ownersOnly || me.owner) && isOn(one)).map(
            ({ name, title }) => (
              <a
                key={name}
                href={`#${name}`}
                aria-current={name === page.name ? "page" : undefined}
              >
                {title}
              </a>
            ),
          )}
        </nav>
        <Identity me={me} session={session} />
      </header>
      <main>
        {grave && page !== HOME && (
          <p class="notice bad" role="alert">
            <a href="#overview">{verdict.headline}</a>
          </p>
        )}
        <h1 ref={heading} tabIndex={-1}>
          {page.title}
        </h1>
        {isOn(page) ? (
          <page.View me={me} verdict={verdict} overview={overview.data} health={health.data} />
        ) : (
          <p class="empty">
            {overview.data ? "This is off on this tower. See docs/cosigner.md." : "Loading…"}
          </p>
        )}
      </main>
    </div>
  );
}

function Identity({ me, session }: { me: Me; session: Session }): JSX.Element {
  async function signOut(): Promise<void> {
    await Promise.allSettled([call("POST", "auth/logout")]);
    setSession(undefined);
  }
  return (
    <div class="identity">
      {me.workspaces.length > 1 && (
        <select
          aria-label="Workspace"
          value={me.workspaceId}
          onChange={(event) =>
            setSession({ ...session, workspaceId: Number(event.currentTarget.value) })
          }
        >
          {me.workspaces.map(({ id, name, role }) => (
            <option key={id} value={id}>
              {name} ({role})
            </option>
          ))}
        </select>
      )}
      <small>{me.email}</small>
      <button type="button" onClick={signOut}>
        Sign out
      </button>
    </div>
  );
}
