import { domainToUnicode } from "node:url";
import type { CallFilter } from "../domain/ports.js";

/** Adds a value to a statement's parameters, and returns its placeholder. */
export type Bind = (value: unknown) => string;

// This must match the expression of the index call_logs_by_host, or the index is not used.
const HOST = `(coalesce(host, call_log_host(url)) COLLATE "C")`;

/** The SQL conditions that a row of call_logs must all meet to pass the filter. */
export function conditionsOf(filter: CallFilter, bind: Bind): string[] {
  const { host, statusCode, failed, since, until } = filter;
  const where = ["true"];
  if (host !== undefined) {
    // The Go service stored an international name as it was typed.
    const spellings = host.includes("xn--") ? [host, domainToUnicode(host)] : [host];
    where.push(`${HOST} IN (${spellings.map(bind).join(", ")})`);
  }
  if (statusCode !== undefined) where.push(`status_code = ${bind(statusCode)}`);
  if (failed !== undefined) where.push(failed ? "status_code = 0" : "status_code <> 0");
  if (since !== undefined) where.push(`created_at >= ${bind(since)}`);
  if (until !== undefined) where.push(`created_at < ${bind(until)}`);
  return where;
}
