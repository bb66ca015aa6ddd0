import { execFileSync } from "node:child_process";
import { chownSync, lchownSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";

/** Who runs PostgreSQL when we are root, which it refuses to be. */
export interface Account {
  readonly uid: number;
  readonly gid: number;
}

const USUAL_NOBODY = 65_534;

/** Undefined unless we are root. A folder that someone else made stays theirs, as under `sudo`. */
export function accountFor(folder: string): Account | undefined {
  if (process.geteuid?.() !== 0) return undefined;
  const owner = statSync(folder, { throwIfNoEntry: false });
  if (owner !== undefined && owner.uid !== 0) return { uid: owner.uid, gid: owner.gid };
  return { uid: idOfNobody("-u"), gid: idOfNobody("-g") };
}

/** Gives a folder of root's to the account; the folder itself last, so that a cut-off run repeats. */
export function handOver(folder: string, account: Account | undefined): void {
  if (account === undefined || statSync(folder).uid === account.uid) return;
  for (const name of readdirSync(folder, { recursive: true, encoding: "utf8" })) {
    lchownSync(join(folder, name), account.uid, account.gid);
  }
  chownSync(folder, account.uid, account.gid);
}

function idOfNobody(flag: "-u" | "-g"): number {
  try {
    // macOS prints 4294967294, which Node takes only as the signed number -2.
    return Number(execFileSync("id", [flag, "nobody"], { encoding: "utf8", stdio: "pipe" })) | 0;
  } catch {
    return USUAL_NOBODY;
  }
}
