import { execFileSync } from "node:child_process";
import { chownSync, lchownSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";

/** PostgreSQL refuses to run as root, so when we are root it runs as this account. */
export interface Account {
  readonly uid: number;
  readonly gid: number;
}

const USUAL_NOBODY = 65_534;

/** Returns undefined unless we are root. If another user owns the folder, as under `sudo`, returns them. */
export function accountFor(folder: string): Account | undefined {
  if (process.geteuid?.() !== 0) return undefined;
  const owner = statSync(folder, { throwIfNoEntry: false });
  if (owner !== undefined && owner.uid !== 0) return { uid: owner.uid, gid: owner.gid };
  return { uid: idOfNobody("-u"), gid: idOfNobody("-g") };
}

/** Changes a folder's owner recursively. The folder itself is last, so an interrupted run is redone. */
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
