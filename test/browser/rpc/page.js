import { Code, createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcWebTransport } from "@connectrpc/connect-web";
import { reasonOf } from "../../../src/client/errors.js";
import { EventType, UserService } from "../../../src/gen/user/v1/user_pb.js";

const transports = { connect: createConnectTransport, grpcWeb: createGrpcWebTransport };

/** Signs up while it follows the feed, and reports what the page could see. */
export async function signUpAndFollow(protocol, baseUrl, token, key) {
  const users = createClient(UserService, transports[protocol]({ baseUrl }));
  const as = (credential) => ({ headers: { authorization: `Bearer ${credential}` } });
  const failureOf = (error) => `${Code[error.code]} ${reasonOf(error)}`;

  const feed = users.watchUsers({}, as(key))[Symbol.asyncIterator]();
  await feed.next();
  const anonymous = await users.getMe({}).catch(failureOf);
  const beforeSignUp = await users.getMe({}, as(token)).catch(failureOf);
  const { user } = await users.signUp({ fullName: "Zoë" }, as(token));
  let rateLimit;
  const onHeader = (headers) => {
    rateLimit = headers.get("ratelimit-limit");
  };
  const me = await users.getMe({}, { ...as(token), onHeader });
  const everyone = await users.listUsers({}, as(token)).catch(failureOf);
  let event;
  do event = (await feed.next()).value;
  while (event.userId !== user.id);

  return {
    seen: {
      anonymous,
      beforeSignUp,
      me: me.user.fullName,
      everyone,
      rateLimit,
      event: EventType[event.type],
    },
    async endOfFeed() {
      try {
        while (!(await feed.next()).done);
      } catch (error) {
        return failureOf(error);
      }
    },
  };
}
