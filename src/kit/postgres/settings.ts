import { type SettingType, wholeNumber } from "../core/setting-types.js";
import { isConnectionString } from "./connection-string/parse.js";

// Only the form is checked here. The parameters are checked when the database is opened.
const connectionString: SettingType<string> = {
  takes: "a URL that starts with postgres:// or postgresql://",
  parse: (value) => (isConnectionString(value) ? value : undefined),
};

export const databaseSettings = {
  DATABASE_URL: { type: connectionString },
  DATABASE_POOL_SIZE: { type: wholeNumber(1, 1000), default: "10" },
} as const;
