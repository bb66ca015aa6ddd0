import { setting } from "../../kit/index.js";

export const userSettings = {
  USERS_LINK_VERIFIED_EMAIL: { type: setting.oneOf("true", "false"), default: "false" },
} as const;
