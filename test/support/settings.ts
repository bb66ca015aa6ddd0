import { readdirSync } from "node:fs";
import { resolve } from "node:path";

const files = readdirSync("src", { recursive: true, encoding: "utf8" }).filter((file) =>
  /(^|\/)settings\.ts$/.test(file),
);
const modules = await Promise.all(files.map((file) => import(resolve("src", file))));

/** Every setting that the source declares, from the `…Settings` exports of its settings.ts files. */
export const definitions = Object.assign(
  { USER_SERVICE_URL: {}, CALLER_SERVICE_URL: {} },
  ...modules.flatMap((module) =>
    Object.entries(module)
      .filter(([name, value]) => name.endsWith("Settings") && typeof value === "object")
      .map(([, value]) => value),
  ),
);
