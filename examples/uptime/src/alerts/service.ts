import { create, toJsonString } from "@bufbuild/protobuf";
import { DomainError, defineService, setting } from "twotier/server";
import { AlertService, NotifyRequestSchema } from "../gen/alerts/v1/alerts_pb.js";

const JSON_FORMAT = { useProtoFieldName: true, alwaysEmitImplicit: true };

export default defineService({
  name: "alerts",
  service: AlertService,
  settings: {
    WEBHOOK_URL: { type: setting.url("http", "https"), required: true },
    WEBHOOK_TIMEOUT_MS: { type: setting.wholeNumber(1, 25_000), default: "5000" },
  },
  create: ({ settings }) => ({
    async notify(alert) {
      try {
        const response = await fetch(settings.WEBHOOK_URL, {
          method: "POST",
          headers: { "content-type": "application/json" },
          body: toJsonString(NotifyRequestSchema, create(NotifyRequestSchema, alert), JSON_FORMAT),
          // A redirect could turn the POST into a GET, which would lose the alert.
          redirect: "manual",
          signal: AbortSignal.timeout(settings.WEBHOOK_TIMEOUT_MS),
        });
        await response.body?.cancel();
        if (!response.ok) throw new Error(`HTTP ${response.status}`);
        return {};
      } catch (cause) {
        throw new DomainError("unavailable", "WEBHOOK_FAILED", "the webhook failed", { cause });
      }
    },
  }),
});
