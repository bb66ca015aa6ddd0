import { defineService } from "twotier/server";
import { MonitorService } from "../gen/monitors/v1/monitors_pb.js";
import { checkMonitors } from "./checks.js";
import { manageMonitors } from "./monitors.js";
import { followOwners } from "./owners.js";

export default defineService({
  name: "monitors",
  service: MonitorService,
  migrations: new URL("../../migrations/monitors", import.meta.url),
  idempotency: true,
  jobs: true,
  create: (kit) => ({ ...manageMonitors(kit), ...checkMonitors(kit), ...followOwners(kit) }),
});
