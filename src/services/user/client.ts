import type { DescService } from "@bufbuild/protobuf";
import type { User, UserService } from "../../gen/user/v1/user_pb.js";
import { type Auth, type Client, type RequestContext, toDomainError } from "../../kit/index.js";
import { createJoinedRead, type JoinedRead } from "./joined-reads.js";

type Users = Client<typeof UserService>;

// A server without BatchGetUsers, such as the Go service, is tried again after this long.
const UNIMPLEMENTED_PAUSE_MS = 60_000;
// Every call ends sooner than this, so a later deadline needs no timer.
const LONGEST_CALL_MS = 60_000;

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
    const read = readsOfTurn.get(auth ?? principal) ?? createJoinedRead(users, { auth, principal });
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
    // If the request was cancelled or is out of time, this throws the usual error at once.
    if (user === undefined) return users.getUser({ ...request, id }, context);
    // Two reads of one user each get a copy, since a handler may change what it receives.
    return { $typeName: "user.v1.GetUserResponse", user: { ...user } };
  };
  return { ...users, getUser };
}

/** Resolves to undefined as soon as the request is cancelled or its deadline passes. */
function whileWanted(
  read: Promise<User | undefined>,
  context: RequestContext,
): Promise<User | undefined> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => resolve(undefined);
    const leftMs = (context.deadline ?? Number.POSITIVE_INFINITY) - Date.now();
    if (leftMs <= 0) giveUp();
    const timer = leftMs > 0 && leftMs < LONGEST_CALL_MS ? setTimeout(giveUp, leftMs) : undefined;
    context.onCancel(giveUp);
    read.then(resolve, reject).finally(() => {
      clearTimeout(timer);
      context.offCancel(giveUp);
    });
  });
}
