import type { UserTexts } from "./fields.js";
import type { Taken, UserRecord } from "./store.js";

/** The person that a JWT identifies. The same subject at another issuer is another person. */
export interface Person {
  readonly issuer: string;
  readonly subject: string;
}

export interface SignUp {
  readonly person: Person;
  /** If set, a user that has this email and no link becomes the person's. */
  readonly emailToLink: string | undefined;
  /** Returns the new user's fields, or throws. It is called only if a user has to be created. */
  newUser(): UserTexts;
}

export interface SignedUp {
  readonly user: UserRecord;
  readonly created: boolean;
}

/** Stores which user belongs to which person. Deleting a user deletes its link. */
export interface LinkStore {
  userOf(person: Person): Promise<UserRecord | undefined>;
  /** Like `userOf`, for a write. It reports a missing user only once a failover cannot undo that. */
  userToChange(person: Person): Promise<UserRecord | undefined>;
  /** Finds, links or creates the person's user. One person's calls run one at a time. */
  signUp(request: SignUp): Promise<SignedUp | Taken>;
}
