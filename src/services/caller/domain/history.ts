import type { Call } from "../../../gen/caller/v1/caller_pb.js";
import { invalidInput, type Plain, pageSizeOf, readPageToken, toPage } from "../../../kit/index.js";
import type { CallerApi } from "./api.js";
import { callNotFound, noCallHistory } from "./errors.js";
import { readFilter } from "./filter.js";
import { parseInstant } from "./instant.js";
import type { CallHistory, CallPosition, StoredCall } from "./ports.js";
import { type CallSummaries, summarize } from "./summary.js";
import { maskPassword } from "./target.js";

const UUID = "[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}";
const CALL_ID = new RegExp(`^${UUID}$`, "i");
const POSITION = new RegExp(`^\\S+ ${UUID}$`);

/**
 * Implements the RPCs that read the call log. Without a database, they fail with
 * DATABASE_NOT_CONFIGURED.
 */
export function createHistoryApi(
  history: (CallHistory & CallSummaries) | undefined,
): Pick<CallerApi, "listCalls" | "getCall" | "summarizeCalls"> {
  return {
    async listCalls(request) {
      if (history === undefined) throw noCallHistory();
      const filter = readFilter(request);
      const scope = `calls ${JSON.stringify(filter)}`;
      const size = pageSizeOf(request.pageSize);
      const found = await history.list(filter, readPosition(scope, request.pageToken), size + 1);
      const page = toPage(found, size, scope, (call) => `${call.instant} ${call.id}`);
      return { calls: page.rows.map(toCall), nextPageToken: page.nextPageToken };
    },

    async getCall({ id }) {
      if (history === undefined) throw noCallHistory();
      const call = CALL_ID.test(id) ? await history.get(id) : undefined;
      if (call === undefined) throw callNotFound();
      return { call: toCall(call) };
    },

    async summarizeCalls(request) {
      if (history === undefined) throw noCallHistory();
      return summarize(history, request);
    },
  };
}

function readPosition(scope: string, token: string): CallPosition | undefined {
  const position = readPageToken(scope, token, POSITION);
  if (position === undefined) return undefined;
  const [time = "", id = ""] = position.split(" ");
  const instant = parseInstant(time);
  if (instant === undefined) throw invalidInput({ field: "page_token", message: "is damaged" });
  return { instant, id };
}

function toCall(call: StoredCall): Plain<Call> {
  return {
    id: call.id,
    callId: call.id,
    // The Go service stored URLs with their passwords.
    url: maskPassword(call.url),
    statusCode: call.statusCode,
    bodyLength: call.bodyLength,
    createdAt: BigInt(Math.floor(call.startedAt / 1000)),
    durationMs: call.durationMs,
    finalUrl: call.finalUrl,
    redirectCount: call.redirectCount,
    contentType: call.contentType,
    timings: call.timings,
    tlsExpiresAt: BigInt(call.tlsExpiresAt),
    errorReason: call.errorReason ?? "",
    errorMessage: call.errorMessage ?? "",
  };
}
