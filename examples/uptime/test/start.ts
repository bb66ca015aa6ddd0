import { EventEmitter, on } from "node:events";
import { CallerService, EventType, UserService } from "twotier/client";
import { type Api, DomainError, type Plain } from "twotier/server";
import { startTest } from "twotier/testing";
import { expect, onTestFinished, vi } from "vitest";
import { AlertService, type NotifyRequest } from "../src/gen/alerts/v1/alerts_pb.js";
import definition from "../src/monitors/service.js";

/** A user service in which each person's user id is their subject. */
function fakeUsers() {
  const ids = new Set(["ada", "bo"]);
  const feed = new EventEmitter();
  let tokensExpired = false;

  async function getUser({ id }: { id: string }) {
    if (!ids.has(id)) throw new DomainError("not_found", "USER_NOT_FOUND", "user not found");
    return { user: { id } };
  }
  const api = {
    getUser: vi.fn(getUser),
    getMe: (_request, context) => getUser({ id: context.auth?.subject ?? "" }),
    async *watchUsers({ resumeToken }, { signal }) {
      if (tokensExpired && resumeToken !== "")
        throw new DomainError("out_of_range", "RESUME_TOKEN_EXPIRED", "the token has expired");
      const events = on(feed, "event", { signal });
      yield { type: EventType.CHECKPOINT, resumeToken: "start" };
      for await (const [event] of events) yield event;
    },
  } satisfies Partial<Api<typeof UserService>>;

  return {
    api,
    ids,
    isFollowed: () => feed.listenerCount("event") > 0,
    publish: (type: EventType, userId: string) =>
      feed.emit("event", { type, userId, resumeToken: `${type}-${userId}` }),
    expireTokens() {
      tokensExpired = true;
      feed.emit("error", new DomainError("unavailable", "RESTARTING", "the service restarts"));
    },
  };
}

/** Runs the monitors service, with fakes of the three that it calls, until the test ends. */
export async function startMonitors() {
  const users = fakeUsers();
  const callExternal = vi.fn(async (_request: { url: string }) => ({ statusCode: 200 }));
  const notify = vi.fn(async (_alert: Plain<NotifyRequest>) => ({}));
  const service = await startTest(definition, {
    fakes: [
      { service: UserService, api: users.api },
      { service: CallerService, api: { callExternal } },
      { service: AlertService, api: { notify } },
    ],
  });
  onTestFinished(service.stop);
  await expect.poll(users.isFollowed, { timeout: 20_000 }).toBe(true);

  const admin = service.as({ subject: "root", scopes: ["monitors:admin"] });
  return {
    ...service,
    users,
    callExternal,
    notify,
    ada: service.as({ subject: "ada" }),
    bo: service.as({ subject: "bo" }),
    all: async () => (await admin.listMonitors({})).monitors,
    tick: () => service.runJobs({ schedule: "check-all" }),
  };
}

// Only the fake caller sees these URLs. Nothing connects to them.
export const shop = { name: "Shop", url: "http://127.0.0.1:9000/shop" };
export const blog = { name: "Blog", url: "http://127.0.0.1:9000/blog" };
