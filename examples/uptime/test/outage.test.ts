import { CallerService, UserService } from "twotier/client";
import { startTest } from "twotier/testing";
import { expect, onTestFinished, test, vi } from "vitest";
import { AlertService } from "../src/gen/alerts/v1/alerts_pb.js";
import definition from "../src/monitors/service.js";

test("an outage gives one alert when it begins and one when it ends", async () => {
  const getUser = async () => ({ user: { id: "usr_1" } });
  const callExternal = vi.fn();
  const notify = vi.fn().mockResolvedValue({});
  const service = await startTest(definition, {
    fakes: [
      { service: UserService, api: { getMe: getUser, getUser } },
      { service: CallerService, api: { callExternal } },
      { service: AlertService, api: { notify } },
    ],
  });
  onTestFinished(service.stop);

  const monitor = { name: "Shop", url: "http://127.0.0.1:9000/" };
  await service.as({ subject: "ada" }).createMonitor({ monitor });
  for (const statusCode of [200, 503, 503, 200, 200]) {
    callExternal.mockResolvedValue({ statusCode });
    await service.runJobs({ schedule: "check-all" });
  }
  expect(notify.mock.calls.map(([alert]) => alert)).toMatchObject([
    { ...monitor, isUp: false, detail: "HTTP 503" },
    { ...monitor, isUp: true, detail: "HTTP 200" },
  ]);
});
