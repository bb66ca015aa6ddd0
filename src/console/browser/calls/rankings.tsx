import type { JSX } from "preact";
import type { Summary } from "../api/types.js";
import { formatCount, formatDate, formatReason } from "../ui/format.js";

const EXPIRES_SOON_DAYS = 14;

interface Props {
  readonly summary: Summary;
}

export function Hosts({ summary, onPick }: Props & { onPick(host: string): void }): JSX.Element {
  const rows = summary.hosts.map(({ host, calls, failures }) => (
    <li key={host}>
      <button type="button" class="link name" disabled={host === ""} onClick={() => onPick(host)}>
        {host || "No host"}
      </button>
      {failures > 0 && <small>{formatCount(failures)} failed</small>}
      <span class="count">{formatCount(calls)}</span>
    </li>
  ));
  return <Ranking title="Busiest hosts" none="No host was called." rows={rows} />;
}

export function FailureReasons({ summary }: Props): JSX.Element {
  const rows = summary.failure_reasons.map(({ reason, calls }) => (
    <li key={reason}>
      <span class="name">{formatReason(reason)}</span>
      <span class="count">{formatCount(calls)}</span>
    </li>
  ));
  return <Ranking title="Why calls failed" none="Every call was answered." rows={rows} />;
}

export function Certificates({ summary }: Props): JSX.Element {
  const rows = summary.certificates.map(({ host, expires_at }) => {
    const days = Math.floor((expires_at - summary.until) / 86_400);
    const tone = days < 0 ? "badge bad" : days < EXPIRES_SOON_DAYS ? "badge warn" : "muted";
    return (
      <li key={host}>
        <span class="name">{host}</span>
        <span class={tone} title={formatDate(expires_at)}>
          {describeExpiry(days)}
        </span>
      </li>
    );
  });
  return <Ranking title="Certificates expire" none="No call used TLS." rows={rows} />;
}

function describeExpiry(days: number): string {
  if (days < 0) return "expired";
  if (days === 0) return "within a day";
  return days === 1 ? "in 1 day" : `in ${formatCount(days)} days`;
}

function Ranking(props: { title: string; none: string; rows: JSX.Element[] }): JSX.Element {
  return (
    <div class="card ranking">
      <h2>{props.title}</h2>
      {props.rows.length === 0 ? <p class="muted">{props.none}</p> : <ol>{props.rows}</ol>}
    </div>
  );
}
