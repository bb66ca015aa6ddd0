import net from "node:net";
import { setImmediate as nextTurn } from "node:timers/promises";
import { DomainError } from "../../../../src/kit/core/errors.js";
import { REDIRECTING_PATH } from "./odd-urls.js";
import { listen, OK } from "./targets.js";

/** Calls a URL, and gives "STATUS LENGTH" or "fails". */
export type Client = (url: string) => Promise<string>;

export const asClient =
  (call): Client =>
  (url) =>
    call(url).then(
      ({ statusCode, bodyLength }) => `${statusCode} ${bodyLength}`,
      (error) => (error instanceof DomainError ? "fails" : Promise.reject(error)),
    );

/** Calls back with the head of each HTTP/1 request, as Latin-1. */
export function onRequests(socket: net.Socket, respond: (head: string) => void) {
  let head = "";
  socket.on("data", (bytes) => {
    head += bytes.toString("latin1");
    if (!head.endsWith("\r\n\r\n")) return;
    respond(head);
    head = "";
  });
}

/** A target that plays one script at a time to a client, and closes after each reply. */
export async function scriptedTarget() {
  let script = { replies: [], heads: [], pieceBytes: Infinity };
  const target = await listen(
    net.createServer({ noDelay: true }, (socket) =>
      onRequests(socket, async (head) => {
        // A client may reuse a connection whose close it has not seen yet. It then asks again.
        if (socket.writableEnded) return;
        const { replies, heads, pieceBytes } = script;
        const bytes = Buffer.from(replies[heads.push(head) - 1] ?? OK, "latin1");
        for (let at = 0; at < bytes.length && !socket.destroyed; at += pieceBytes) {
          if (at > 0) await nextTurn();
          socket.write(bytes.subarray(at, at + pieceBytes));
        }
        socket.end();
      }),
    ),
  );
  async function play(client: Client, url: string, replies: string[], pieceBytes = Infinity) {
    script = { replies, heads: [], pieceBytes };
    const result = await client(url);
    return { result, heads: script.heads };
  }
  const targetOf = (head) => head && /^GET (.*) HTTP\/1\.1\r\n/s.exec(head)[1];

  return {
    ...target,
    play,
    resultOf: async (client: Client, reply: string, pieceBytes?: number) =>
      (await play(client, target.url, [reply], pieceBytes)).result,
    sentForUrl: async (client: Client, rest: string) =>
      targetOf((await play(client, target.url + rest, [])).heads[0]),
    async sentForLocation(client: Client, location: string) {
      const replies = [redirectTo(location.replace("HOST", `127.0.0.1:${target.port}`))];
      return targetOf((await play(client, target.url + REDIRECTING_PATH, replies)).heads[1]);
    },
  };
}

export const redirectTo = (location: string) =>
  `HTTP/1.1 302 Found\r\nConnection: close\r\nLocation: ${location}\r\n\r\n`;
