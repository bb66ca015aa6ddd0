import type { DescService } from "@bufbuild/protobuf";
import type { User, UserService } from "../../gen/user/v1/user_pb.js";
import {
  type Auth,
  type Client,
  DomainError,
  type RequestContext,
  toDomainError,
} from "../../kit/index.js";
import { createJoinedRead, type JoinedRead, type SendBatch } from "./joined-reads.js";

type Users = Client<typeof UserService>;

// A server without BatchGetUsers, such as the Go service, is tried again after this long.
const UNIMPLEMENTED_PAUSE_MS = 60_000;
// Every call ends sooner than this, so a later deadline needs no timer.
const LONGEST_CALL_MS = 60_000;
// Many gRPC servers allow 8 KiB for a call's metadata, and the caller's identity may take half.
// This is enough for a full batch of UUIDs.
const MAX_JOINED_IDS_LENGTH = 3700;

/**
 * Makes a client of the user service join its concurrent `getUser` calls. A client of any other
 * service is returned as it is.
 */
export function joinUserReads(service: DescService, client: object): object {
  if (service.typeName !== "user.v1.UserService" || !("batchGetUsers" in client)) return client;
  const users = client as Users;
  let readsOfTurn = new Map<Auth | string, JoinedRead>();
  let pausedUntilMs = 0;

  /** Only one caller's reads are joined, so that the user service still learns who is calling. */
  function joinedReadOf({ auth, principal }: RequestContext): JoinedRead {
    if (readsOfTurn.size === 0) setImmediate(() => (readsOfTurn = new Map()));
    const read =
      readsOfTurn.get(auth ?? principal) ?? createJoinedRead(senderFor(users, auth, principal));
    readsOfTurn.set(auth ?? principal, read);
    return read;
  }

  /** After an outage, a second try would only add load and delay. Other errors may not recur. */
  function fallBack(error: unknown): undefined {
    const { code } = toDomainError(error);
    if (code === "unavailable" || code === "deadline_exceeded") throw error;
    if (code === "unimplemented") pausedUntilMs = performance.now() + UNIMPLEMENTED_PAUSE_MS;
    return undefined;
  }

  const getUser: Users["getUser"] = async (request, context) => {
    const { id } = request;
    if (typeof id !== "string" || performance.now() < pausedUntilMs)
      return users.getUser(request, context);
    const user = await whileWanted(joinedReadOf(context)(id, context), context).catch(fallBack);
    // If the request was cancelled, this throws the usual error at once.
    if (user === undefined) return users.getUser({ ...request, id }, context);
    // Two reads of one user each get a copy, since a handler may change what it receives.
    return { $typeName: "user.v1.GetUserResponse", user: { ...user } };
  };
  return { ...users, getUser };
}

/** Sends batches in one caller's name. A batch is cancelled when all of its requests are. */
function senderFor(users: Users, auth: Auth | undefined, principal: string): SendBatch {
  return async (ids, shared, joined) => {
    // With an empty reply, each read goes alone.
    if ((shared.joinedRequestIds?.length ?? 0) > MAX_JOINED_IDS_LENGTH) return { users: [] };
    const cancelIfLast = (reason: DomainError): void => {
      if (joined.every(({ cancellation }) => cancellation !== undefined)) shared.cancel(reason);
    };
    for (const context of joined) context.onCancel(cancelIfLast);
    try {
      return await users.batchGetUsers({ ids }, Object.assign(shared, { auth, principal }));
    } finally {
      for (const context of joined) context.offCancel(cancelIfLast);
    }
  };
}

/** Stops waiting when the request is cancelled, with undefined, or when its deadline passes. */
function whileWanted(
  read: Promise<User | undefined>,
  context: RequestContext,
): Promise<User | undefined> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => resolve(undefined);
    const timeOut = (): void =>
      reject(
        new DomainError("deadline_exceeded", "DEADLINE_EXCEEDED", "the request's deadline passed"),
      );
    const leftMs = (context.deadline ?? Number.POSITIVE_INFINITY) - Date.now();
    if (leftMs <= 0) timeOut();
    const timer = leftMs > 0 && leftMs < LONGEST_CALL_MS ? setTimeout(timeOut, leftMs) : undefined;
    context.onCancel(giveUp);
    read.then(resolve, reject).finally(() => {
      clearTimeout(timer);
      context.offCancel(giveUp);
    });
  });
}
