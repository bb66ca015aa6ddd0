import type { Schema } from "../../kit/postgres/migrator.js";

export const keysSchema: Schema = {
  name: "gateway",
  folder: new URL("../../../migrations/gateway", import.meta.url),
};
