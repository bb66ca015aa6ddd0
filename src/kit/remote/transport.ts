import { constants, type OutgoingHttpHeaders } from "node:http2";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { Code, ConnectError, createContextKey, type Transport } from "@connectrpc/connect";
import { errorFromJsonBytes } from "@connectrpc/connect/protocol-connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import type { RequestContext } from "../core/context.js";
import { pathOf } from "../rpc/tier.js";
import type { Connection } from "./connection.js";

/** Cancels a unary call. It stands in for a signal, which is costly to make for each call. */
export const requestContextKey = createContextKey<RequestContext | undefined>(undefined);

// Lets the back end report the deadline itself, so that our own timer means it is not answering.
const DEADLINE_GRACE_MS = 500;
const NO_HEADERS = new Headers();

interface RawReply {
  readonly status: number;
  readonly body: Buffer;
}

/**
 * The Connect protocol over a shared connection. Streams use Connect's own transport. Unary calls are
 * sent directly, which is several times cheaper; their replies' headers are not kept.
 */
export function createTransport(connection: Connection): Transport {
  const connectTransport = createConnectTransport({
    baseUrl: connection.url,
    httpVersion: "2",
    sessionManager: {
      authority: new URL(connection.url).origin,
      request: async (method, path, headers) =>
        connection.request({ ...headers, ":method": method, ":path": path }),
      notifyResponseByteRead: () => {},
    },
  });

  return {
    stream: connectTransport.stream,
    async unary(method, _signal, timeoutMs, header, input, contextValues) {
      const headers: OutgoingHttpHeaders = {
        ":method": "POST",
        ":path": pathOf(method),
        "content-type": "application/proto",
        "connect-timeout-ms": timeoutMs,
        ...(header as Record<string, string>),
      };
      const body = toBinary(method.input, create(method.input, input));
      const context = contextValues?.get(requestContextKey);
      // A refused stream met a closing connection and was never read, so even a call that must not
      // be repeated may be sent again (RFC 9113, section 8.7).
      const reply =
        (await send(connection, headers, body, timeoutMs, context)) ??
        (await send(connection, headers, body, timeoutMs, context));
      if (reply?.status !== 200) throw errorOf(reply);
      const message = fromBinary(method.output, reply.body);
      return {
        stream: false,
        service: method.parent,
        method,
        message,
        header: NO_HEADERS,
        trailer: NO_HEADERS,
      };
    },
  };
}

/** The reply, or undefined if the stream was refused. */
function send(
  connection: Connection,
  headers: OutgoingHttpHeaders,
  body: Uint8Array,
  timeoutMs: number | undefined,
  context: RequestContext | undefined,
): Promise<RawReply | undefined> {
  return new Promise((resolve, reject) => {
    const stream = connection.request(headers);
    const abandon = (reason: Error): void => {
      reject(reason);
      stream.close(constants.NGHTTP2_CANCEL);
    };
    const timer =
      timeoutMs === undefined
        ? undefined
        : setTimeout(
            () => abandon(new Error("the back end did not answer in time")),
            timeoutMs + DEADLINE_GRACE_MS,
          );

    const chunks: Buffer[] = [];
    let status = 0;
    let length: string | undefined;
    let failure: Error | undefined;
    stream.on("response", (replyHeaders) => {
      status = replyHeaders[":status"] ?? 0;
      length = replyHeaders["content-length"];
    });
    stream.on("data", (chunk: Buffer) => chunks.push(chunk));
    stream.on("error", (error) => {
      failure = error;
    });
    stream.on("close", () => {
      clearTimeout(timer);
      const reply = {
        status,
        body: chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks),
      };
      // A message that was cut between two fields would still decode, so the length is checked.
      const isWhole =
        length === undefined ? stream.rstCode === 0 : Number(length) === reply.body.length;
      if (status !== 0 && isWhole) resolve(reply);
      else if (stream.rstCode === constants.NGHTTP2_REFUSED_STREAM) resolve(undefined);
      else reject(failure ?? new Error("the connection closed before the reply"));
    });
    stream.end(body);
    context?.onCancel(abandon);
  });
}

function errorOf(reply: RawReply | undefined): ConnectError {
  const fallback = new ConnectError(
    reply ? `HTTP ${reply.status}` : "stream refused",
    Code.Unavailable,
  );
  try {
    return reply ? errorFromJsonBytes(reply.body, undefined, fallback) : fallback;
  } catch {
    return fallback;
  }
}
