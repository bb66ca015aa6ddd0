import { isIP } from "node:net";
import { stripBrackets } from "../../common/addresses.js";
import { type SettingsOf, setting } from "../../kit/index.js";

const INT32_MAX = 2 ** 31 - 1;

const hostPatterns = setting.listOf(
  "hosts such as example.com or *.example.com",
  (item) =>
    isIP(stripBrackets(item)) !== 0 ||
    (/^(\*\.)?[^*/:@?#\\]+$/.test(item) && URL.canParse(`http://${item.replace("*.", "")}`)),
);

export const callerSettings = {
  CALLER_TIMEOUT_MS: { type: setting.wholeNumber(1, 25_000), default: "2000" },
  CALLER_MAX_BODY_BYTES: { type: setting.wholeNumber(0, INT32_MAX), default: "10485760" },
  CALLER_ALLOW_CIDRS: { type: setting.cidrs },
  CALLER_ALLOW_HOSTS: { type: hostPatterns },
  CALLER_HOST_RATE: { type: setting.wholeNumber(0, INT32_MAX), default: "1000" },
  CALLER_MAX_IN_FLIGHT: { type: setting.wholeNumber(1, 1_000_000), default: "1024" },
  CALLER_JOURNAL_MAX_BYTES: {
    type: setting.wholeNumber(65_536, Number.MAX_SAFE_INTEGER),
    default: "1073741824",
  },
  CALLER_RETENTION_DAYS: { type: setting.wholeNumber(0, 36_500), default: "0" },
} as const;

export type CallerSettings = SettingsOf<typeof callerSettings>;
