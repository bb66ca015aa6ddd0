import type { Exchange } from "../../http/exchange.js";
import { escapeRawBytes } from "../input/percent.js";
import { type Fields, fieldNamed, fieldValue, keyOf } from "../routes/fields.js";
import type { PathField, Route } from "../routes/route.js";

/** The Link header of a page: this request again, with the next token. */
export function nextLink({ path, pathPrefix, query }: Exchange, token: string): string {
  const asked = new URLSearchParams(escapeRawBytes(query));
  const kept = [...asked].filter(([name]) => keyOf(name) !== "pagetoken");
  const target = escapeRawBytes(path.replace(/\/$/, "")).replace(/["<>\\]/g, encodeURIComponent);
  const next = new URLSearchParams([...kept, ["page_token", token]]);
  return `<${pathPrefix}${target}?${next}>; rel="next"`;
}

/** Gives the path of what a create has made, or undefined if it cannot be told. */
export type Locator = (reply: Fields | undefined, request: Fields) => string | undefined;

/** For a route that answers 201: the way to the GET that reads the same message back. */
export function locatorOf(create: Route, routes: readonly Route[]): Locator | undefined {
  const readers = routes.filter(
    ({ method, reply, rpc, template, pathFields }) =>
      method === "GET" &&
      rpc.methodKind === "unary" &&
      reply === create.reply &&
      template.verb === "" &&
      pathFields.length > 0,
  );
  const get = readers.find(({ path }) => path.startsWith(create.path)) ?? readers[0];
  if (create.status !== 201 || get === undefined) return undefined;

  /** A variable is the reply's field of its name. Failing that, the last is its id and the others come from the request. */
  function textOf(variable: PathField, reply: Fields | undefined, request: Fields): string {
    const name = variable.fields.at(-1)?.name ?? "";
    const isLast = variable === get?.pathFields.at(-1);
    const shown =
      fieldNamed(create.reply, name) ?? (isLast ? fieldNamed(create.reply, "id") : undefined);
    const asked = fieldNamed(create.rpc.input, name);
    const value = shown ? fieldValue(reply, shown) : asked && fieldValue(request, asked);
    return value === undefined || typeof value === "object" ? "" : `${value}`.toWellFormed();
  }

  return (reply, request) => {
    const parts = get.template.segments.map((segment) =>
      typeof segment === "string" ? encodeURIComponent(segment) : "",
    );
    for (const variable of get.pathFields.toReversed()) {
      const { start, end } = variable;
      const text = encodeURIComponent(textOf(variable, reply, request));
      const isOneSegment = end === start + 1 && !get.path.includes(`${variable.fieldPath}=**`);
      parts.splice(start, end - start, isOneSegment ? text : text.replaceAll("%2F", "/"));
    }
    return parts.includes("") || parts[0]?.startsWith("/") ? undefined : `/${parts.join("/")}`;
  };
}
