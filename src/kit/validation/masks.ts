import type { DescField, DescMessage } from "@bufbuild/protobuf";
import type { ReflectMessage } from "@bufbuild/protobuf/reflect";
import type { FieldMask } from "@bufbuild/protobuf/wkt";
import { type FieldPath, fieldNamed, isMask, nestedMessageOf } from "../rest/routes/fields.js";
import type { Route } from "../rest/routes/route.js";

/** The parts of a value to validate: all of it, or some fields with a selection for each. */
export type Selection = "all" | Map<DescField, Selection>;

/** A request message that has an `update_mask`. */
export interface UpdateRequest {
  /** The field that the mask's paths start in. Without one, they start at the request. */
  readonly resource: DescField | undefined;
  select(request: ReflectMessage): Selection;
}

/** A handler reads these fields whatever the mask says, so they are validated if they are set. */
const ALWAYS_READ = ["id", "etag", "request_id"];
const MAX_PATH_DEPTH = 100;

/** Returns undefined unless the message has an `update_mask`. */
export function asUpdateRequest(
  type: DescMessage,
  routes: readonly Route[],
): UpdateRequest | undefined {
  const maskField = fieldNamed(type, "update_mask");
  if (maskField === undefined || !isMask(maskField)) return undefined;
  const resource = resourceOf(type, routes);
  const prefix = resource === undefined ? [] : [resource];
  const outside = resource ? type.fields.filter((field) => field !== resource) : [maskField];
  const allowMissing = fieldNamed(type, "allow_missing");
  const isPut = routes.some(({ rpc, method }) => rpc.input === type && method === "PUT");

  function resolve(path: string): FieldPath {
    const inResource = knownFieldsOf(resource?.message, path);
    // With `body: "*"`, REST makes paths that start at the request.
    return inResource.length > 0 ? [...prefix, ...inResource] : knownFieldsOf(type, path);
  }

  return {
    resource,
    select(request) {
      const { paths } = (request.get(maskField) as ReflectMessage).message as FieldMask;
      const replacesAll = paths.includes("*") || (isPut && paths.length === 0);
      const mayCreate = allowMissing !== undefined && request.get(allowMissing) === true;
      if (replacesAll || mayCreate) return "all";

      const named = paths.map(resolve);
      // An empty mask means the fields that are set. A handler may treat an unknown path that way too.
      const isImplied = named.length === 0 || named.some((fields) => fields.length === 0);
      const target = resource ? (request.get(resource) as ReflectMessage) : request;
      const set = target.fields.filter(
        (field) => (isImplied || ALWAYS_READ.includes(field.name)) && target.isSet(field),
      );
      const selection = selectionOf([
        ...named,
        ...outside.map((field) => [field]),
        ...set.map((field) => [...prefix, field]),
      ]);
      // The resource field's own rules apply even if nothing inside it is selected.
      if (resource && !selection.has(resource)) selection.set(resource, new Map());
      return selection;
    },
  };
}

/** Selects the whole value at the end of each path. */
export function selectionOf(paths: readonly FieldPath[]): Map<DescField, Selection> {
  const root = new Map<DescField, Selection>();
  for (const path of paths) {
    let parent: Selection = root;
    for (const [depth, field] of path.entries()) {
      if (parent === "all") break;
      const child: Selection = depth === path.length - 1 ? "all" : (parent.get(field) ?? new Map());
      parent.set(field, child);
      parent = child;
    }
  }
  return root;
}

/** The resource is a route's body field, or else the `Note` of an `UpdateNoteRequest`. */
function resourceOf(type: DescMessage, routes: readonly Route[]): DescField | undefined {
  const candidates = type.fields.filter(nestedMessageOf);
  return (
    candidates.find((field) => routes.some(({ body }) => body === field)) ??
    candidates.find(({ message }) => type.name === `Update${message?.name}Request`)
  );
}

/** Follows a path as far as it names fields. For a map `labels`, `labels.env` gives `labels`. */
function knownFieldsOf(type: DescMessage | undefined, path: string): FieldPath {
  const fields: DescField[] = [];
  for (const name of path.split(".", MAX_PATH_DEPTH)) {
    const field = fieldNamed(fields.length === 0 ? type : nestedMessageOf(fields.at(-1)), name);
    if (field === undefined) break;
    fields.push(field);
  }
  return fields;
}
