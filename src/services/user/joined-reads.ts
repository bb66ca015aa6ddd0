import { randomUUID } from "node:crypto";
import type { User, UserService } from "../../gen/user/v1/user_pb.js";
import { type Client, createBatcher, RequestContext } from "../../kit/index.js";
import { storedIdOf } from "./domain/identity.js";

/**
 * Resolves to undefined if the user has to be read with GetUser instead. That includes a missing
 * user, so that the error comes from the service.
 */
export type JoinedRead = (id: string, context: RequestContext) => Promise<User | undefined>;

/**
 * Sends the reads of one event-loop turn as one BatchGetUsers, because an HTTP/2 stream costs more
 * than the read itself. The call is made in the name of `caller`, or of nobody, and has the latest
 * of the reads' deadlines.
 */
export function createJoinedRead(
  users: Client<typeof UserService>,
  caller?: Pick<RequestContext, "auth" | "principal">,
): JoinedRead {
  const join = createBatcher({
    maxSize: 100,
    async run(reads: { id: string; context: RequestContext }[]) {
      if (reads.length === 1) return [undefined];
      const shared = Object.assign(new RequestContext(randomUUID()), caller);
      shared.joinedRequestIds = reads.map(({ context }) => context.requestId).join(",");
      shared.deadline = Math.max(...reads.map(({ context }) => context.deadline ?? Infinity));
      const reply = await users.batchGetUsers({ ids: reads.map(({ id }) => id) }, shared);
      const found = new Map(reply.users.map((user) => [user.id, user]));
      return reads.map(({ id }) => found.get(id));
    },
  });
  // A malformed id could be long enough to make the whole batch fail.
  return (id, context) =>
    storedIdOf(id) === undefined ? Promise.resolve(undefined) : join({ id, context });
}
