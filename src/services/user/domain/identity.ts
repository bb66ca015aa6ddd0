import type { User } from "../../../gen/user/v1/user_pb.js";
import type { Plain } from "../../../kit/index.js";
import type { UserRecord } from "./store.js";

/** A stored id: 18 digits always fit PostgreSQL's bigint. */
export const STORED_ID: RegExp = /^[1-9]\d{0,17}$/;
const PREFIX = "usr_";

export function publicIdOf(storedId: string): string {
  return PREFIX + storedId;
}

/** Returns the number in a public id, or undefined if the text is not a valid id. */
export function storedIdOf(publicId: string): string | undefined {
  const digits = publicId.slice(PREFIX.length);
  return publicId.startsWith(PREFIX) && STORED_ID.test(digits) ? digits : undefined;
}

/**
 * Returns the versions of this user that a list of etags names, or undefined if the list is empty.
 */
export function versionsIn(etags: string, storedId: string): number[] | undefined {
  if (etags === "") return undefined;
  return etags.split(",").flatMap((etag) => {
    const [, id, version] = /^(\d+)\.([1-9]\d{0,8})$/.exec(etag.trim().replaceAll('"', "")) ?? [];
    return id === storedId ? [Number(version)] : [];
  });
}

export function toUser(record: UserRecord): Plain<User> {
  return {
    id: publicIdOf(record.id),
    username: record.username,
    email: record.email,
    fullName: record.fullName,
    createdAt: BigInt(record.createdAt),
    updatedAt: BigInt(record.updatedAt),
    etag: `${record.id}.${record.version}`,
  };
}
