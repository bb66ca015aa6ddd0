import type { JSX } from "preact";
import { useMemo, useState } from "preact/hooks";
import type { Route } from "../route.js";
import type { Session } from "../session.js";
import { Choice, Filter } from "../ui/form.js";
import { NotAllowed } from "../ui/states.js";
import { History } from "./history.js";
import { Overview } from "./overview.js";
import { TryUrl } from "./try-url.js";

const DAY = { value: "", label: "24 hours", seconds: 86_400 };
const RANGES = [
  { value: "1h", label: "1 hour", seconds: 3600 },
  DAY,
  { value: "7d", label: "7 days", seconds: 7 * 86_400 },
  { value: "30d", label: "30 days", seconds: 30 * 86_400 },
];
// A call is stored a moment after its reply.
const STORED_WITHIN_MS = 1000;

export function CallsView({ session, route }: { session: Session; route: Route }): JSX.Element {
  const { client, scopes } = session;
  const canRead = scopes.includes("calls:read");
  const [version, setVersion] = useState(0);
  const refresh = (): void => setVersion((before) => before + 1);
  const range = RANGES.find(({ value }) => value === route.param("range")) ?? DAY;
  const since = useMemo(() => Math.floor(Date.now() / 1000) - range.seconds, [range, version]);
  const host = route.param("host");
  const setHost = (host: string): void => route.change({ host });
  const selection = { client, version, filter: { since, host } };

  return (
    <>
      <div class="bar">
        <h1>Calls</h1>
        {canRead && (
          <>
            <Choice
              label="Time range"
              options={RANGES}
              value={range.value}
              onChange={(range) => route.change({ range })}
            />
            <Filter label="Host" value={host} onChange={setHost} />
            <button type="button" onClick={refresh}>
              Refresh
            </button>
          </>
        )}
      </div>
      {canRead ? (
        <Overview {...selection} onPickHost={setHost} />
      ) : (
        <NotAllowed what="calls" scope="calls:read" />
      )}
      {scopes.includes("calls:write") ? (
        <TryUrl client={client} onCalled={() => setTimeout(refresh, STORED_WITHIN_MS)} />
      ) : (
        <p class="muted">
          Trying a URL needs a key with the scope <code>calls:write</code>.
        </p>
      )}
      {canRead && <History {...selection} route={route} />}
    </>
  );
}
