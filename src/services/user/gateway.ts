import { UserService } from "../../gen/user/v1/user_pb.js";
import type { Client } from "../../kit/index.js";
import type { UserApi } from "./domain/api.js";
import { createJoinedRead } from "./joined-reads.js";

/** The gateway has checked each caller's scope already, so it joins the reads of all callers. */
function withJoinedReads(users: Client<typeof UserService>): UserApi {
  const read = createJoinedRead((ids, shared) => users.batchGetUsers({ ids }, shared));
  return {
    ...users,
    async getUser({ id }, context) {
      const user = await read(id, context);
      return user === undefined ? users.getUser({ id }, context) : { user };
    },
  };
}

/**
 * How the gateway calls this service. The deadline is longer than the service's own database
 * timeouts.
 */
export const userAtGateway = { service: UserService, deadlineMs: 10_000, wrap: withJoinedReads };
