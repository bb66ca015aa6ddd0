import { readFileSync, statSync } from "node:fs";
import type { Warn } from "./reader.js";

const FIELD = String.raw`((?:[^:\\]|\\.)*)`;
const LINE = new RegExp(`^${Array(5).fill(FIELD).join(":")}`);

/** The password on the first line of a .pgpass file that fits host, port, database and user. */
export function findPassword(file: string, wanted: string[], warn: Warn): string | undefined {
  let text: string;
  try {
    if (process.platform !== "win32" && statSync(file).mode & 0o077) {
      warn("passfile", `others have access to ${file}; its mode must be 0600 or less`);
      return undefined;
    }
    text = readFileSync(file, "utf8");
  } catch {
    return undefined;
  }
  for (const line of text.split(/\r?\n/)) {
    const fields = line.startsWith("#") ? undefined : LINE.exec(line)?.slice(1);
    const plain = fields?.map((field) => field.replace(/\\(.)/g, "$1"));
    if (wanted.every((value, at) => fields?.[at] === "*" || plain?.[at] === value)) {
      return plain?.[4];
    }
  }
  return undefined;
}
