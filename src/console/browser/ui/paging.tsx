import type { JSX } from "preact";
import { useState } from "preact/hooks";

export interface Paging {
  /** The `page_token` of the page that is shown. */
  readonly token: string;
  /** The page number, starting at 1. */
  readonly number: number;
  forward(token: string): void;
  back(): void;
}

/**
 * A page token is valid only for the filter that it came from, so a new filter returns to page 1.
 */
export function usePaging(filter: unknown): Paging {
  const owner = JSON.stringify(filter);
  const [walk, setWalk] = useState({ owner, tokens: [""] });
  if (walk.owner !== owner) setWalk({ owner, tokens: [""] });
  const tokens = walk.owner === owner ? walk.tokens : [""];
  return {
    token: tokens.at(-1) ?? "",
    number: tokens.length,
    forward(token) {
      // A second click before the page has loaded passes the same token, and is ignored.
      if (token !== "" && !tokens.includes(token)) setWalk({ owner, tokens: [...tokens, token] });
    },
    back() {
      if (tokens.length > 1) setWalk({ owner, tokens: tokens.slice(0, -1) });
    },
  };
}

export function Pager({ paging, next }: { paging: Paging; next: string }): JSX.Element | null {
  if (paging.number === 1 && next === "") return null;
  return (
    <div class="bar pager">
      <span class="muted" role="status">
        Page {paging.number}
      </span>
      <button type="button" aria-disabled={paging.number === 1} onClick={paging.back}>
        Previous
      </button>
      <button type="button" aria-disabled={next === ""} onClick={() => paging.forward(next)}>
        Next
      </button>
    </div>
  );
}
