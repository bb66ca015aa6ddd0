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

/** The result of a write that was rejected because these fields belong to another user. */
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

/** The first use of an idempotency key. The fingerprint is null if the user has been deleted. */
export interface EarlierCreate {
  readonly userId: string;
  readonly fingerprint: Buffer | null;
  readonly issuer: string | null;
}

/** The filters of a list, as folded texts. An undefined one is not applied. */
export interface UserFilter {
  readonly username: string | undefined;
  readonly email: string | undefined;
  readonly query: string | undefined;
  /** Words that must all occur, whatever their accents. */
  readonly search?: readonly string[] | undefined;
}

/**
 * Each write commits together with its feed event. If `versions` is given, the write happens only
 * if the user has one of them.
 */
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
