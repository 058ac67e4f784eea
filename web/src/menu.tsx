import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { GROUPS, type Page } from "./pages/index.ts";
import { TITLES } from "./pages/titles.ts";
import { chooseWorkspace, signOut } from "./signing-in.ts";
import type { Me } from "./types.ts";

interface MenuProps {
  me: Me;
  current: Page;
  isShown(page: Page): boolean;
}

/** On a narrow screen it is folded behind a button, so that an alert comes first. */
export function Menu({ me, current, isShown }: MenuProps): JSX.Element {
  const [isOpen, setOpen] = useState(false);
  const groups = Object.entries(GROUPS).filter(([, pages]) => pages.some(isShown));
  return (
    <header class={isOpen ? "open" : undefined}>
      <a class="brand" href="#overview">
        <img src="bell.svg" alt="" width="28" height="28" />
        Belfry
      </a>
      <button type="button" class="menu" aria-expanded={isOpen} onClick={() => setOpen(!isOpen)}>
        Menu
      </button>
      <nav aria-label="Pages">
        {groups.map(([heading, pages]) => (
          <section key={heading} aria-label={`${heading} pages`}>
            <small>{heading}</small>
            {pages.filter(isShown).map(({ name }) => (
              <a
                key={name}
                href={`#${name}`}
                aria-current={name === current.name ? "page" : undefined}
                onClick={() => setOpen(false)}
              >
                {TITLES[name]}
              </a>
            ))}
          </section>
        ))}
      </nav>
      <div class="identity">
        {me.workspaces.length > 1 && (
          <select
            aria-label="Workspace"
            value={me.workspaceId}
            onChange={(event) => chooseWorkspace(Number(event.currentTarget.value))}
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
    </header>
  );
}
