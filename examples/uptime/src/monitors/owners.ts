import { EventType, UserService } from "twotier/client";
import { type Api, DomainError, type ServiceContext } from "twotier/server";
import { MonitorService } from "../gen/monitors/v1/monitors_pb.js";

const DELETE_BY_OWNER = "DELETE FROM monitors WHERE owner_id = $1";

export function followOwners({ database, client, jobs }: ServiceContext) {
  const users = client(UserService);
  jobs.follow("users", UserService.method.watchUsers, {
    async onEvent({ type, userId }, transaction) {
      if (type === EventType.DELETED) await transaction.query(DELETE_BY_OWNER, [userId]);
    },
    async onGap(transaction) {
      const sql = 'SELECT DISTINCT owner_id AS "ownerId" FROM monitors';
      for (const owner of await transaction.query<{ ownerId: string }>(sql))
        await jobs.add(MonitorService.method.verifyOwner, owner, { transaction });
    },
  });

  return {
    async verifyOwner({ ownerId }, context) {
      try {
        await users.getUser({ id: ownerId }, context);
      } catch (error) {
        if (!(error instanceof DomainError && error.reason === "USER_NOT_FOUND")) throw error;
        await database.query(DELETE_BY_OWNER, [ownerId]);
      }
      return {};
    },
  } satisfies Partial<Api<typeof MonitorService>>;
}
