import { randomUUID } from "node:crypto";
import { createBatcher } from "../domain/batcher.js";
import { RequestContext } from "../domain/context.js";
import type { UserApi } from "../domain/user/api.js";
import { storedIdOf } from "../domain/user/identity.js";

type Reply = Awaited<ReturnType<UserApi["getUser"]>>;

interface Read {
  readonly id: string;
  readonly context: RequestContext;
}

/**
 * Sends the GetUser calls of one event-loop turn as one BatchGetUsers, since an HTTP/2 stream costs
 * more than the read it carries. A user that is missing is asked for again alone, so each error is
 * the service's own.
 */
export function withJoinedReads(users: UserApi, goesAlone?: () => boolean): UserApi {
  const alone = ({ id, context }: Read): Promise<Reply> => users.getUser({ id }, context);

  const join = createBatcher<Read, Reply>({
    maxSize: 100,
    goesAlone,
    async run(reads) {
      if (reads.length === 1) return reads.map(alone);
      const shared = new RequestContext(randomUUID());
      shared.joinedRequestIds = reads.map(({ context }) => context.requestId).join(",");
      const reply = await users.batchGetUsers({ ids: reads.map(({ id }) => id) }, shared);
      const found = new Map(reply.users.map((user) => [user.id, { user }]));
      return reads.map((read) => found.get(read.id) ?? alone(read));
    },
  });

  return {
    ...users,
    // An id of any other shape could be long enough to spoil the batch for the rest.
    getUser: ({ id }, context) => (storedIdOf(id) === undefined ? alone : join)({ id, context }),
  };
}
