import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { Summary } from "../api/types.js";
import { formatCount, formatMs, formatShare, formatShortCount } from "../ui/format.js";
import { useResource } from "../ui/requests.js";
import { Empty, Loaded } from "../ui/states.js";
import { Chart } from "./chart.js";
import { Certificates, FailureReasons, Hosts } from "./rankings.js";
import type { Selection } from "./selection.js";

export function Overview(props: Selection & { onPickHost(host: string): void }): JSX.Element {
  const { client, filter, version, onPickHost } = props;
  const resource = useResource<Summary>(client, "calls/summary", filter, version);
  return (
    <section class="overview" aria-label="Overview">
      <Loaded what="the overview" resource={resource}>
        {(summary) =>
          summary.total.calls === 0 ? (
            <Empty title="No calls in this time range">
              {filter.host === ""
                ? "Volume, failures and latency appear here once a URL has been fetched."
                : "The host must match in full, as in api.example.com."}
            </Empty>
          ) : (
            <div class="tiles">
              <Charts summary={summary} />
              <Hosts summary={summary} onPick={onPickHost} />
              <FailureReasons summary={summary} />
              <Certificates summary={summary} />
            </div>
          )
        }
      </Loaded>
    </section>
  );
}

/** Pointing at a time in one chart shows it in all three. */
function Charts({ summary }: { summary: Summary }): JSX.Element {
  const [cursor, setCursor] = useState<number>();
  const { total, buckets } = summary;
  const shared = { total, buckets, cursor, onCursor: setCursor };
  const counts = { kind: "bars", format: formatCount, formatAxis: formatShortCount } as const;
  return (
    <>
      <Chart
        {...shared}
        {...counts}
        title="Volume"
        series={[{ of: "calls", label: "calls", tone: "main" }]}
      />
      <Chart
        {...shared}
        {...counts}
        title="Failures"
        note={({ calls, failures }) => (calls > 0 ? `${formatShare(failures, calls)} failed` : "")}
        series={[
          { of: "failures", label: "failed", tone: "bad" },
          { of: "http_errors", label: "4xx or 5xx", tone: "warn" },
        ]}
      />
      <Chart
        {...shared}
        title="Latency"
        kind="lines"
        format={formatMs}
        formatAxis={formatMs}
        series={[
          { of: "p50_ms", label: "p50", tone: "main" },
          { of: "p95_ms", label: "p95", tone: "soft" },
        ]}
      />
    </>
  );
}
