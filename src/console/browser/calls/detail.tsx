import { Fragment, type JSX } from "preact";
import type { Call, CallResult, Phase } from "../api/types.js";
import { capitalize, formatBytes, formatDate, formatMs, formatReason } from "../ui/format.js";

const PHASES: readonly (readonly [Phase, string])[] = [
  ["dns_ms", "DNS"],
  ["connect_ms", "Connect"],
  ["tls_ms", "TLS"],
  ["first_byte_ms", "First byte"],
  ["transfer_ms", "Transfer"],
];

export function Status({ code }: { code: number }): JSX.Element {
  if (code === 0) return <span class="badge bad">Failed</span>;
  return <span class={code < 400 ? "badge good" : "badge warn"}>{code}</span>;
}

/** A logged call, or the reply to one that was just made. */
export function CallDetail({ call }: { call: CallResult & Partial<Call> }): JSX.Element {
  const facts: [name: string, value: string | false | undefined][] = [
    ["Reason", call.error_reason && formatReason(call.error_reason)],
    ["Duration", call.duration_ms > 0 && formatMs(call.duration_ms)],
    ["Redirects", call.redirect_count > 0 && `${call.redirect_count}, to ${call.final_url}`],
    ["Size", call.status_code !== 0 && formatBytes(call.body_length)],
    ["Content type", call.content_type],
    ["Certificate", call.tls_expires_at > 0 && `expires ${formatDate(call.tls_expires_at)}`],
    ["Call ID", call.call_id],
  ];
  return (
    <div class="stack">
      <p class="target">
        <Status code={call.status_code} /> <bdi>{call.url ?? call.final_url}</bdi>
      </p>
      {call.error_message ? (
        <p class="notice bad">{capitalize(call.error_message)}.</p>
      ) : (
        <Waterfall call={call} />
      )}
      <dl class="facts">
        {facts
          .filter(([, value]) => value)
          .map(([name, value]) => (
            <Fragment key={name}>
              <dt>{name}</dt>
              <dd>{value}</dd>
            </Fragment>
          ))}
      </dl>
    </div>
  );
}

/** Each phase begins where the one before it ended. */
function Waterfall({ call }: { call: CallResult }): JSX.Element {
  const sumOf = (count: number): number =>
    PHASES.slice(0, count).reduce((sum, [phase]) => sum + call.timings[phase], 0);
  const measured = sumOf(PHASES.length);
  if (measured === 0) return <p class="muted">No timings were recorded for this call.</p>;
  const share = (ms: number): string => `${(ms / Math.max(measured, call.duration_ms)) * 100}%`;
  return (
    <ol class="waterfall" aria-label="Phases">
      {PHASES.map(([phase, name], index) => (
        <li key={phase}>
          <span class="muted">{name}</span>
          <span class="track">
            {call.timings[phase] > 0 && (
              <span style={{ left: share(sumOf(index)), width: share(call.timings[phase]) }} />
            )}
          </span>
          <span class="number">{formatMs(call.timings[phase])}</span>
        </li>
      ))}
    </ol>
  );
}
