// Runs in the browser, bundled by official-clients.test.ts.
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { GrpcWebClientBase, MethodDescriptor, MethodType } from "grpc-web";
import { UserService } from "../../../src/gen/user/v1/user_pb.js";

/** What protoc-gen-grpc-web would write for a method. */
function descriptorOf({ name, methodKind, input, output }) {
  return new MethodDescriptor(
    `/${UserService.typeName}/${name}`,
    methodKind === "unary" ? MethodType.UNARY : MethodType.SERVER_STREAMING,
    Object,
    Object,
    (request) => toBinary(input, create(input, request)),
    (bytes) => fromBinary(output, bytes),
  );
}

export async function grpcWeb(base, username) {
  const client = new GrpcWebClientBase({});
  const send = (how, method, request) => {
    const descriptor = descriptorOf(method);
    const metadata = { deadline: `${Date.now() + 60_000}` };
    return client[how](base + descriptor.getName(), request, metadata, descriptor);
  };
  const call = (method, request) => send("unaryCall", method, request);
  const next = (stream, accepts = () => true) =>
    new Promise((resolve, reject) =>
      stream.on("error", reject).on("data", (value) => accepts(value) && resolve(value)),
    );
  const { createUser, getUser, watchUsers } = UserService.method;

  const feed = send("serverStreaming", watchUsers, {});
  await next(feed);
  const event = next(feed, ({ userId }) => userId !== "");
  const email = `${username}@a.example`;
  const { user } = await call(createUser, { username, email, fullName: "Zoë" });
  const eventIsForUser = (await event).userId === user.id;
  feed.cancel();

  const damaged = send("serverStreaming", watchUsers, { resumeToken: "?" });
  return {
    badToken: await next(damaged).catch(({ code }) => code),
    eventIsForUser,
    fetched: (await call(getUser, { id: user.id })).user.fullName,
    missing: await call(getUser, { id: "none" }).catch(({ code, message }) => [code, message]),
    unknown: await call({ ...getUser, name: "None" }, {}).catch(({ code }) => code),
  };
}

export const seen = [];

export function followWithEventSource(base) {
  const source = new EventSource(`${base}/api/v1/users/events`);
  source.addEventListener("checkpoint", () => seen.push("checkpoint"));
  source.onmessage = ({ data }) => seen.push(JSON.parse(data).user_id);
}

export const fetched = [];

export function followWithFetch(base, key) {
  (async () => {
    for await (const event of readFeed(base, key)) fetched.push(event);
  })();
}

// As docs/reference/feed.md has it.
async function* readFeed(gateway, key, token = "") {
  const response = await fetch(`${gateway}/api/v1/users/events`, {
    headers: { Authorization: `Bearer ${key}`, "Last-Event-ID": token },
  });
  if (!response.ok) throw await response.json();
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const blocks = (rest + chunk.value).split("\n\n");
    rest = blocks.pop();
    for (const block of blocks) {
      const data = /^data: (.*)/m.exec(block)?.[1];
      if (/^event: error$/m.test(block)) throw JSON.parse(data);
      if (data) yield JSON.parse(data);
    }
  }
}
