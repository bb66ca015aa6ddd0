import { randomUUID } from "node:crypto";
import type { User } from "../../gen/user/v1/user_pb.js";
import { createBatcher, RequestContext } from "../../kit/index.js";
import { storedIdOf } from "./domain/identity.js";

/**
 * Resolves to undefined if the user has to be read with GetUser instead. That includes a missing
 * user, so that the error comes from the service.
 */
export type JoinedRead = (id: string, context: RequestContext) => Promise<User | undefined>;

/** Calls BatchGetUsers with the context `shared`, on behalf of the requests in `joined`. */
export type SendBatch = (
  ids: string[],
  shared: RequestContext,
  joined: readonly RequestContext[],
) => Promise<{ users: User[] }>;

/**
 * Sends the reads of one event-loop turn as one BatchGetUsers, because an HTTP/2 stream costs more
 * than the read itself. The call has the latest of the reads' deadlines.
 */
export function createJoinedRead(send: SendBatch): JoinedRead {
  const join = createBatcher({
    maxSize: 100,
    async run(reads: { id: string; context: RequestContext }[]) {
      if (reads.length === 1) return [undefined];
      const ids = reads.map(({ id }) => id);
      const joined = [...new Set(reads.map(({ context }) => context))];
      const shared = new RequestContext(randomUUID());
      shared.joinedRequestIds = joined.map(({ requestId }) => requestId).join(",");
      shared.deadline = Math.max(...joined.map(({ deadline }) => deadline ?? Infinity));
      const reply = await send(ids, shared, joined);
      const found = new Map(reply.users.map((user) => [user.id, user]));
      return ids.map((id) => found.get(id));
    },
  });
  // A malformed id could be long enough to make the whole batch fail.
  return (id, context) =>
    storedIdOf(id) === undefined ? Promise.resolve(undefined) : join({ id, context });
}
