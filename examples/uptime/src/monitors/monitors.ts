import { UserService } from "twotier/client";
import {
  type Api,
  applyMask,
  DomainError,
  pageSizeOf,
  type RequestContext,
  readPageToken,
  type ServiceContext,
  toPage,
} from "twotier/server";
import { MonitorSchema, MonitorService } from "../gen/monitors/v1/monitors_pb.js";
import { queryMonitors } from "./store.js";

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;
const notFound = () => new DomainError("not_found", "MONITOR_NOT_FOUND", "no such monitor");

export function manageMonitors({ database, client, once, jobs }: ServiceContext) {
  const users = client(UserService);

  /** getMe throws unless the request comes from a person who has signed up. */
  async function userIdOf(context: RequestContext): Promise<string> {
    const { user } = await users.getMe({}, context);
    if (user === undefined) throw new Error("GetMe returned no user");
    return user.id;
  }

  return {
    async createMonitor(request, context) {
      const ownerId = await userIdOf(context);
      return once(MonitorService.method.createMonitor, request, context, async (transaction) => {
        const [monitor] = await queryMonitors(
          transaction,
          "INSERT INTO monitors (owner_id, name, url) VALUES ($1, $2, $3) RETURNING *",
          [ownerId, request.monitor?.name, request.monitor?.url],
        );
        // The user may have been deleted since getMe, and the feed's event already handled.
        await jobs.add(MonitorService.method.verifyOwner, { ownerId }, { transaction });
        return monitor;
      });
    },

    async listMonitors({ pageSize, pageToken }, context) {
      const ownerId = context.auth?.hasScope("monitors:admin") ? null : await userIdOf(context);
      const size = pageSizeOf(pageSize);
      const monitors = await queryMonitors(
        database,
        `SELECT * FROM monitors
         WHERE ($1::text IS NULL OR owner_id = $1) AND ($2::uuid IS NULL OR id > $2)
         ORDER BY id LIMIT $3`,
        [ownerId, readPageToken("monitors", pageToken, UUID), size + 1],
      );
      const { rows, nextPageToken } = toPage(monitors, size, "monitors", ({ id }) => id);
      return { monitors: rows, nextPageToken };
    },

    async updateMonitor({ monitor, updateMask }, context) {
      const ownerId = await userIdOf(context);
      return database.transaction(async (transaction) => {
        const [current] = await queryMonitors(
          transaction,
          "SELECT * FROM monitors WHERE id = $1 AND owner_id = $2 FOR UPDATE",
          [monitor?.id, ownerId],
        );
        if (current === undefined) throw notFound();
        const next = applyMask(MonitorSchema, current, monitor, updateMask);
        const sql = "UPDATE monitors SET name = $2, url = $3 WHERE id = $1";
        await transaction.query(sql, [current.id, next.name, next.url]);
        return next;
      });
    },

    async deleteMonitor({ id }, context) {
      const sql = "DELETE FROM monitors WHERE id = $1 AND owner_id = $2 RETURNING id";
      const deleted = await database.query(sql, [id, await userIdOf(context)]);
      if (deleted.length === 0) throw notFound();
      return {};
    },
  } satisfies Partial<Api<typeof MonitorService>>;
}
