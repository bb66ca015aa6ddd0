/** The exports of `twotier/server`, for writing services. docs/reference/server.md describes them. */
export { Code, ConnectError } from "@connectrpc/connect";
export {
  defineService,
  type ServiceContext,
  type ServiceDefinition,
} from "./app/define-service.js";
export type { Api, Client, Plain } from "./core/api.js";
export type { Auth } from "./core/auth.js";
export { createBatcher } from "./core/batcher.js";
export { RequestContext } from "./core/context.js";
export { toDomainError } from "./core/error-mapping.js";
export {
  causeOf,
  DomainError,
  type ErrorCode,
  type FieldProblem,
  invalidInput,
  StartupError,
} from "./core/errors.js";
export type { Logger } from "./core/logger.js";
export type { Call, Middleware } from "./core/middleware.js";
export { decodeToken, encodeToken, pageSizeOf, readPageToken, toPage } from "./core/paging.js";
export { repeat } from "./core/repeat.js";
export { type SettingType, setting } from "./core/setting-types.js";
export type { SettingsOf } from "./core/settings.js";
export type { Tracer } from "./core/tracer.js";
export type { Once } from "./handlers/once.js";
export { applyMask, checkEtag } from "./handlers/updates.js";
export type { Jobs } from "./jobs/jobs.js";
export { type Lock, tryLockFolder } from "./os/folder-lock.js";
export * from "./postgres/index.js";
export type { Measure } from "./telemetry/metrics.js";
export type { Workers } from "./workers/workers.js";
