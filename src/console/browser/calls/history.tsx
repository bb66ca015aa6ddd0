import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { Call, CallPage } from "../api/types.js";
import type { Route } from "../route.js";
import { Dialog } from "../ui/dialog.js";
import { Choice, Filter } from "../ui/form.js";
import { formatBytes, formatMs, formatSecond } from "../ui/format.js";
import { Pager, usePaging } from "../ui/paging.js";
import { useResource } from "../ui/requests.js";
import { Empty, Loaded } from "../ui/states.js";
import { CallDetail, Status } from "./detail.js";
import type { Selection } from "./selection.js";

const PAGE_SIZE = 20;
const OUTCOMES = [
  { value: "", label: "All" },
  { value: "false", label: "Answered" },
  { value: "true", label: "Failed" },
];

export function History(props: Selection & { route: Route }): JSX.Element {
  const { client, version, route } = props;
  const [opened, setOpened] = useState<Call>();
  const filter = {
    ...props.filter,
    failed: route.param("failed"),
    status_code: route.param("status"),
  };
  const paging = usePaging(filter);
  const query = { ...filter, page_size: PAGE_SIZE, page_token: paging.token };
  const resource = useResource<CallPage>(client, "calls", query, version);

  return (
    <section class="card listing" aria-label="History">
      <div class="bar">
        <h2>History</h2>
        <Choice
          label="Outcome"
          options={OUTCOMES}
          value={filter.failed}
          onChange={(failed) => route.change({ failed })}
        />
        <Filter
          label="Status code"
          value={filter.status_code}
          onChange={(status) => route.change({ status })}
        />
      </div>
      <Loaded what="the history" resource={resource}>
        {({ calls, next_page_token }) => (
          <>
            {calls.length === 0 ? (
              <Empty title="No calls to show">Try a longer time range, or fewer filters.</Empty>
            ) : (
              <CallTable calls={calls} onOpen={setOpened} />
            )}
            <Pager paging={paging} next={next_page_token} />
          </>
        )}
      </Loaded>
      {opened && (
        <Dialog
          title={`Call at ${formatSecond(opened.created_at)}`}
          onClose={() => setOpened(undefined)}
        >
          <CallDetail call={opened} />
        </Dialog>
      )}
    </section>
  );
}

function CallTable(props: { calls: readonly Call[]; onOpen(call: Call): void }): JSX.Element {
  return (
    <table class="calls">
      <thead>
        <tr>
          <th class="status">Status</th>
          <th>URL</th>
          <th class="number wide-only">Duration</th>
          <th class="number wide-only">Size</th>
          <th class="time wide-only">Time</th>
        </tr>
      </thead>
      <tbody>
        {props.calls.map((call) => (
          <tr key={call.call_id}>
            <td>
              <Status code={call.status_code} />
            </td>
            <td>
              <button type="button" class="link" onClick={() => props.onOpen(call)}>
                {call.url}
              </button>
              <small class="narrow-only">
                {formatSecond(call.created_at)} · {formatMs(call.duration_ms)}
              </small>
            </td>
            <td class="number wide-only">{formatMs(call.duration_ms)}</td>
            <td class="number wide-only muted">
              {call.status_code === 0 ? "–" : formatBytes(call.body_length)}
            </td>
            <td class="time wide-only muted">{formatSecond(call.created_at)}</td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}
