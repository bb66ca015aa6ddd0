import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

/**
 * Finds a program that npm cannot supply. Without it its tests are skipped, unless
 * REQUIRE_TOOLS is set, as it is in CI.
 */
export function findTool(name: string): string | undefined {
  const folders = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin"];
  const path = folders.map((folder) => join(folder, name)).find((file) => existsSync(file));
  if (path !== undefined) return path;
  if (process.env.REQUIRE_TOOLS) throw new Error(`${name} is not installed`);
  console.warn(`Skipping the tests that need ${name}: it is not installed.`);
  return undefined;
}
