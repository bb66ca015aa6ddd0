import { type FieldProblem, invalidInput } from "../../../kit/index.js";
import { parseInstant } from "./instant.js";
import type { CallFilter } from "./ports.js";
import { normalizeHost } from "./target.js";

const A_TIME = "must be RFC 3339, such as 2026-01-31T12:00:00Z, or Unix seconds";

type TextField = "host" | "since" | "until";

interface FilterRequest extends Readonly<Record<TextField, string>> {
  readonly statusCode?: number;
  readonly failed?: boolean;
}

/**
 * Parses a request's filter fields. If any are invalid, it throws one error that lists them all.
 */
export function readFilter(request: FilterRequest): CallFilter {
  const problems: FieldProblem[] = [];
  const read = (
    field: TextField,
    parse: (text: string) => string | undefined,
    message: string,
  ): string | undefined => {
    const text = request[field].trim();
    if (text === "") return undefined;
    const value = parse(text);
    if (value === undefined) problems.push({ field, message });
    return value;
  };
  const filter: CallFilter = {
    host: read("host", normalizeHost, "must be a host name or address, with no scheme or port"),
    statusCode: request.statusCode,
    failed: request.failed,
    since: read("since", parseInstant, A_TIME),
    until: read("until", parseInstant, A_TIME),
  };
  if (problems.length > 0) throw invalidInput(...problems);
  return filter;
}
