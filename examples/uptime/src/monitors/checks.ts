import { CallerService } from "twotier/client";
import { type Api, DomainError, type RequestContext, type ServiceContext } from "twotier/server";
import { AlertService } from "../gen/alerts/v1/alerts_pb.js";
import { MonitorService, Status } from "../gen/monitors/v1/monitors_pb.js";
import { queryMonitors } from "./store.js";

// These errors of the caller are about the URL. Any other says nothing about the monitor.
const URL_FAILURES = /^(TARGET_\w+|INVALID_URL|ADDRESS_NOT_ALLOWED|HOST_NOT_ALLOWED)$/;

export function checkMonitors({ database, client, once, jobs }: ServiceContext) {
  const caller = client(CallerService);
  jobs.schedule("check-all", "* * * * *", MonitorService.method.checkAll, {});

  async function probe(url: string, context: RequestContext) {
    try {
      const { statusCode } = await caller.callExternal({ url }, context);
      return { isUp: statusCode < 400, detail: `HTTP ${statusCode}` };
    } catch (error) {
      if (!(error instanceof DomainError && URL_FAILURES.test(error.reason))) throw error;
      return { isUp: false, detail: error.reason };
    }
  }

  return {
    checkAll: (request, context) =>
      once(MonitorService.method.checkAll, request, context, async (transaction) => {
        for (const { id } of await transaction.query<{ id: string }>("SELECT id FROM monitors"))
          await jobs.add(MonitorService.method.check, { id }, { transaction, key: id });
        return {};
      }),

    async check({ id }, context) {
      const [monitor] = await queryMonitors(database, "SELECT * FROM monitors WHERE id = $1", [id]);
      if (monitor === undefined) return {};
      const { isUp, detail } = await probe(monitor.url, context);

      return database.transaction(async (transaction) => {
        const lock = "SELECT * FROM monitors WHERE id = $1 AND url = $2 FOR UPDATE";
        const [before] = await queryMonitors(transaction, lock, [id, monitor.url]);
        // The monitor was deleted, or got another URL, during the call.
        if (before === undefined) return {};
        const [{ ownerId, name, url, checkTime }] = await queryMonitors(
          transaction,
          `UPDATE monitors SET status = $2, detail = $3, checked_at = clock_timestamp()
           WHERE id = $1 RETURNING *`,
          [id, isUp ? Status.UP : Status.DOWN, detail],
        );
        const wasUp = before.status !== Status.DOWN;
        if (isUp !== wasUp) {
          const alert = { monitorId: id, ownerId, name, url, isUp, detail, changeTime: checkTime };
          await jobs.add(AlertService.method.notify, alert, { transaction });
        }
        return {};
      });
    },
  } satisfies Partial<Api<typeof MonitorService>>;
}
