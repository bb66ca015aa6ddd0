import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import { type AddressInfo, connect } from "node:net";

export interface Ask {
  method?: string;
  headers?: Record<string, string>;
  /** An object is sent as JSON. */
  body?: string | Uint8Array | object;
  localAddress?: string;
}

const bytesOf = (body: Ask["body"]) =>
  body === undefined || typeof body === "string" || body instanceof Uint8Array
    ? body
    : JSON.stringify(body);

function replyOf(status: number, headers: http.IncomingHttpHeaders, bytes: Buffer, trailers = {}) {
  const text = bytes.toString();
  const json =
    /^application\/json/.test(headers["content-type"] ?? "") && text ? JSON.parse(text) : undefined;
  return { status, headers, bytes, text, json, trailers: trailers as Record<string, string> };
}

/**
 * An HTTP/1.1 request whose path and headers go out exactly as given, which fetch does not allow.
 * An event stream never ends, so only its head is read.
 */
export async function ask(
  base: string,
  path: string,
  { method, headers, body, localAddress }: Ask = {},
) {
  const request = http.request(base, {
    path,
    method: method ?? (body === undefined ? "GET" : "POST"),
    headers,
    localAddress,
  });
  request.on("error", () => {});
  const [response] = (await once(request.end(bytesOf(body)), "response")) as [http.IncomingMessage];
  const { statusCode = 0, headers: received } = response;
  if (received["content-type"]?.startsWith("text/event-stream")) {
    response.destroy();
    return replyOf(statusCode, received, Buffer.alloc(0));
  }
  return replyOf(statusCode, received, Buffer.concat(await response.toArray()));
}

/** The same over HTTP/2, on a given session or a new one. */
export async function ask2(
  base: string | http2.ClientHttp2Session,
  path: string,
  { method, headers, body }: Ask = {},
) {
  // Node counts an unsent body against the session's memory, which is 10 MB by default.
  const session =
    typeof base === "string"
      ? http2.connect(base, { maxSessionMemory: 64 }).on("error", () => {})
      : base;
  try {
    const stream = session.request({
      ":path": path,
      ":method": method ?? (body === undefined ? "GET" : "POST"),
      ...headers,
    });
    let trailers = {};
    stream.on("trailers", (received) => {
      trailers = received;
    });
    if (!stream.writableEnded) stream.end(bytesOf(body));
    const [received] = await once(stream, "response");
    const bytes = Buffer.concat(await stream.toArray());
    return replyOf(received[":status"], received, bytes, trailers);
  } finally {
    if (typeof base === "string") session.destroy();
  }
}

/** A bare TCP connection, and everything that arrives until it closes. */
export async function rawSocket(base: string) {
  const socket = connect(Number(new URL(base).port), "127.0.0.1").setNoDelay();
  await once(socket, "connect");
  const chunks: Buffer[] = [];
  socket.on("data", (chunk) => chunks.push(chunk)).on("error", () => {});
  const text = () => Buffer.concat(chunks).toString("latin1");
  return {
    socket,
    text,
    closed: new Promise<string>((resolve) => socket.on("close", () => resolve(text()))),
  };
}

/** A loopback HTTP server of the test's own. */
export async function startHttpServer(handler: http.RequestListener) {
  const server = http.createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    stop: () => new Promise((resolve) => server.close(resolve).closeAllConnections()),
  };
}

/** Reads Server-Sent Events. */
export async function* eventsOf(response: Response) {
  let pending = "";
  for await (const text of response.body?.pipeThrough(new TextDecoderStream()) ?? []) {
    const blocks = (pending + text).split("\n\n");
    pending = blocks.pop() ?? "";
    for (const block of blocks) {
      if (block.startsWith(":")) continue;
      const fields = Object.fromEntries(block.split("\n").map((line) => line.split(/: (.*)/s, 2)));
      yield { event: fields.event, id: fields.id, data: JSON.parse(fields.data) };
    }
  }
}
