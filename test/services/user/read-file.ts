import { readUsers } from "../../../src/services/user/files/read-users.js";

/** Each row as "line: username/email/full name" or "line: fault", then the error if there is one. */
export async function read(file: string | Buffer, options = {}, pieceSize = 65_536) {
  const bytes = Buffer.from(file);
  async function* pieces() {
    for (let at = 0; at < bytes.length; at += pieceSize) yield bytes.subarray(at, at + pieceSize);
  }
  const [rows, notes, ids]: string[][] = [[], [], []];
  try {
    const note = (message: string) => notes.push(message);
    for await (const piece of readUsers(pieces(), {
      columns: {},
      keepIds: false,
      note,
      ...options,
    }))
      for (const { line, user, fault } of piece) {
        ids.push(user?.id);
        rows.push(`${line}: ${fault ?? `${user.username}/${user.email}/${user.full_name}`}`);
      }
  } catch (error) {
    rows.push(error.message);
  }
  return { rows, notes, ids, users: rows.map((row) => row.replace(/^\d+: /, "")) };
}
