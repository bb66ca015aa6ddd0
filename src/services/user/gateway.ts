import { randomUUID } from "node:crypto";
import { UserService } from "../../gen/user/v1/user_pb.js";
import type { Client } from "../../kit/index.js";
import { createBatcher, RequestContext } from "../../kit/index.js";
import type { UserApi } from "./domain/api.js";
import { storedIdOf } from "./domain/identity.js";

type Reply = Awaited<ReturnType<UserApi["getUser"]>>;

interface Read {
  readonly id: string;
  readonly context: RequestContext;
}

/**
 * Sends the GetUser calls of one event-loop turn as one BatchGetUsers, because an HTTP/2 stream
 * costs more than the read itself. A missing user is requested again with GetUser, so that the
 * error comes from the service.
 */
export function withJoinedReads(users: Client<typeof UserService>): UserApi {
  const alone = ({ id, context }: Read): Promise<Reply> => users.getUser({ id }, context);

  const join = createBatcher<Read, Reply | undefined>({
    maxSize: 100,
    async run(reads) {
      if (reads.length === 1) return reads.map(alone);
      const shared = new RequestContext(randomUUID());
      shared.joinedRequestIds = reads.map(({ context }) => context.requestId).join(",");
      const reply = await users.batchGetUsers({ ids: reads.map(({ id }) => id) }, shared);
      const found = new Map(reply.users.map((user) => [user.id, { user }]));
      return reads.map(({ id }) => found.get(id));
    },
  });

  return {
    ...users,
    async getUser({ id }, context) {
      // A malformed id is sent alone. It could be long enough to make the whole batch fail.
      const joined = storedIdOf(id) === undefined ? undefined : await join({ id, context });
      return joined ?? alone({ id, context });
    },
  };
}

/**
 * How the gateway calls this service. The deadline is longer than the service's own database
 * timeouts.
 */
export const userAtGateway = { service: UserService, deadlineMs: 10_000, wrap: withJoinedReads };
