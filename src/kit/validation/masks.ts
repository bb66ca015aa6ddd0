import type { DescField, DescMessage } from "@bufbuild/protobuf";
import type { ReflectMessage } from "@bufbuild/protobuf/reflect";
import type { FieldMask } from "@bufbuild/protobuf/wkt";
import { fieldNamed, isMask, nestedMessageOf } from "../rest/routes/fields.js";
import type { Route } from "../rest/routes/route.js";

/** A handler uses these whatever the mask says. */
const CONDITIONS = ["etag", "request_id"];

/**
 * For a message with an `update_mask`, makes a function that lists the dotted paths to validate. It
 * returns undefined, meaning every field, if the mask is absent or `*`.
 */
export function maskReaderOf(
  type: DescMessage,
  routes: readonly Route[],
): ((message: ReflectMessage) => string[] | undefined) | undefined {
  const maskField = fieldNamed(type, "update_mask");
  if (maskField === undefined || !isMask(maskField)) return undefined;
  const resource = resourceOf(type, routes);
  const prefix = resource === undefined ? "" : `${resource.name}.`;
  const outside = resource ? type.fields.filter((field) => field !== resource) : [maskField];

  return (message) => {
    if (!message.isSet(maskField)) return undefined;
    const { paths } = (message.get(maskField) as ReflectMessage).message as FieldMask;
    if (paths.includes("*")) return undefined;
    const target = resource ? (message.get(resource) as ReflectMessage) : message;
    // With `body: "*"`, REST makes paths that start at the request.
    const known = paths.map(
      (path) => knownPart(type, prefix + path, prefix) ?? knownPart(type, path, ""),
    );
    // A handler may read an empty mask, or a path that is no field, as any field that is set.
    const isUnclear = known.length === 0 || known.includes(undefined);
    const set = target.fields.filter(
      (field) => (isUnclear || CONDITIONS.includes(field.name)) && target.isSet(field),
    );
    return [
      ...new Set(known.filter((path) => path !== undefined)),
      ...outside.map(({ name }) => name),
      ...set.map(({ name }) => prefix + name),
    ];
  };
}

/** The field that the mask's paths start in: a route's body, or the `Note` of an `UpdateNoteRequest`. */
function resourceOf(type: DescMessage, routes: readonly Route[]): DescField | undefined {
  const candidates = type.fields.filter(nestedMessageOf);
  return (
    candidates.find((field) => routes.some(({ body }) => body === field)) ??
    candidates.find(({ message }) => type.name === `Update${message?.name}Request`)
  );
}

/** A path as far as it names fields, so `labels.env` gives `labels`. It must get beyond `prefix`. */
function knownPart(type: DescMessage, path: string, prefix: string): string | undefined {
  const fields: DescField[] = [];
  for (const name of path.split(".", 100)) {
    const field = fieldNamed(fields.length === 0 ? type : nestedMessageOf(fields.at(-1)), name);
    if (field === undefined) break;
    fields.push(field);
  }
  const known = fields.map(({ name }) => name).join(".");
  return known.length > prefix.length ? known : undefined;
}
