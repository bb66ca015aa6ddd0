import type { UserTexts } from "./fields.js";

/** A user as stored. `id` is the number alone, as text, since it may pass 2^53. */
export interface UserRecord {
  readonly id: string;
  readonly username: string;
  readonly email: string;
  readonly fullName: string;
  readonly version: number;
  /** Unix seconds. */
  readonly createdAt: number;
  readonly updatedAt: number;
}

/** A write that would have broken uniqueness, and the fields at fault. */
export interface Taken {
  readonly taken: readonly ("username" | "email")[];
}

/** Hashes of an idempotency key and of the request sent under it. */
export interface CreateClaim {
  readonly key: Buffer;
  readonly fingerprint: Buffer;
  /** The issuer of the caller's token, if it has one. */
  readonly issuer?: string | undefined;
}

/** What an idempotency key was first used for. The fingerprint is gone if the user is. */
export interface EarlierCreate {
  readonly userId: string;
  readonly fingerprint: Buffer | null;
  readonly issuer: string | null;
}

/** Folded texts; an absent one does not filter. */
export interface UserFilter {
  readonly username: string | undefined;
  readonly email: string | undefined;
  readonly query: string | undefined;
  /** Words that must all occur, whatever their accents. */
  readonly search?: readonly string[] | undefined;
}

/** Each write commits together with its feed event. `versions`, if given, is the write's condition. */
export interface UserStore {
  create(texts: UserTexts): Promise<UserRecord | Taken>;
  createOnce(texts: UserTexts, claim: CreateClaim): Promise<UserRecord | Taken | EarlierCreate>;
  get(id: string): Promise<UserRecord | undefined>;
  getMany(ids: readonly string[]): Promise<UserRecord[]>;
  /** Undefined if no user met the condition. */
  update(
    id: string,
    changes: Partial<UserTexts>,
    versions?: number[],
  ): Promise<UserRecord | Taken | undefined>;
  /** False if no user met the condition. */
  delete(id: string, versions?: number[]): Promise<boolean>;
  list(filter: UserFilter, afterId: string, limit: number): Promise<UserRecord[]>;
}
