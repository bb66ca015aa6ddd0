import { fold } from "../domain/fold.js";
import type { GivenField, GivenUser } from "../domain/given-user.js";
import { type ReadOptions, shown } from "./reading.js";

/** For each field, the positions of the columns that hold it. */
export type Columns = Readonly<Record<GivenField, readonly number[]>>;

// A field's own names, and then those that count only where a file has none of these.
const HEADINGS: Readonly<Record<GivenField, readonly RegExp[]>> = {
  username: [
    /^usernames?$/,
    /^(user|login|loginname|userlogin|handle|screenname|accountname|benutzername|nomdutilisateur|nombredeusuario|usuario)$/,
  ],
  email: [
    /^emails?(address(es)?)?$/,
    /^(mail|mailaddress|emailaddr|emailadresse|useremail|primaryemail|courriel|adressee?mail|correo|correoelectronico)$/,
  ],
  full_name: [/^fullnames?$/, /^(displayname|realname|nomcomplet|nombrecompleto)$/],
  id: [/^id$/, /^userid$/],
  created_at: [/^createdat$/, /^(created|createdon|createtime|createddate|datecreated)$/],
  updated_at: [/^updatedat$/, /^(updated|updatedon|updatetime|modified|modifiedat|lastmodified)$/],
};
const NAME_PARTS = [
  /^((first|given|fore|vor)name|prenom)$/,
  /^middlename$/,
  /^((last|family|sur|nach)name|nom)$/,
];

export const givenFields = Object.keys(HEADINGS) as readonly GivenField[];
const KEPT_FIELDS: readonly GivenField[] = ["id", "created_at", "updated_at"];

/** A heading without its case, accents, spaces and punctuation. */
function bare(heading: string): string {
  return fold(heading.slice(0, 200))
    .normalize("NFD")
    .replace(/[^\p{L}\p{N}]/gu, "");
}

/** The positions of the headings that may hold a field. More than one is ambiguous. */
export function candidatesFor(
  field: GivenField,
  headings: string[],
  options: ReadOptions,
): number[][] {
  const names = headings.map(bare);
  const where = (fits: (name: string, at: number) => boolean): number[] =>
    names.flatMap((name, at) => (fits(name, at) ? at : []));
  const named = (given: string): number[] => {
    const exact = where((_, at) => headings[at]?.trim() === given);
    return exact.length > 0 ? exact : where((name) => name === bare(given));
  };
  const each = (found: number[]): number[][] => found.map((at) => [at]);
  const chosen = options.columns[field];
  if (chosen !== undefined) {
    const found = chosen.flatMap(named);
    return found.length > chosen.length ? each(found) : found.length > 0 ? [found] : [];
  }

  const spokenFor = Object.values(options.columns).flat().flatMap(named);
  const matching = (pattern: RegExp): number[] =>
    where((name, at) => pattern.test(name) && !spokenFor.includes(at));
  const found = HEADINGS[field].map(matching).find(({ length }) => length > 0);
  if (found !== undefined || field !== "full_name") return each(found ?? []);
  const parts = NAME_PARTS.map(matching);
  const repeated = parts.find(({ length }) => length > 1);
  if (repeated !== undefined) return each(repeated);
  // Without a first and a last name, "name" may be the missing part or the whole.
  const [first = [], , last = []] = parts;
  const name = first.length > 0 && last.length > 0 ? [] : matching(/^name$/);
  return [...each(name), parts.flat()].filter(({ length }) => length > 0);
}

/** Whether a cell is one of these headings, or any that names a field. */
export function isHeading(cell: string, headings: string[]): boolean {
  const name = bare(cell);
  const known = [...Object.values(HEADINGS).flat(), ...NAME_PARTS, /^name$/];
  return name !== "" && (headings.map(bare).includes(name) || known.some((one) => one.test(name)));
}

/** Finds the fields among headings or keys and notes the rest, or says what is ambiguous. */
export function findColumns(headings: string[], options: ReadOptions): Columns | string {
  const list = (positions: readonly number[]): string =>
    positions.map((at) => shown(headings[at] ?? "")).join(" and ");
  const columns = {} as Record<GivenField, number[]>;
  for (const field of givenFields) {
    const isRead = options.keepIds || !KEPT_FIELDS.includes(field);
    const [found = [], ...others] = isRead ? candidatesFor(field, headings, options) : [];
    if (others.length > 0) {
      const rivals = list([...found, ...others.flat()]);
      return `${rivals} could each be ${field}; choose with --column ${field}=NAME, or rename one`;
    }
    columns[field] = found;
  }

  for (const [field, found] of Object.entries(columns)) {
    const isPlain = found.every((at) => bare(headings[at] ?? "") === bare(field));
    if (!isPlain) options.note(`reading ${list(found)} as ${field}`);
  }
  const used = new Set(Object.values(columns).flat());
  for (const [at, heading] of headings.entries()) {
    if (used.has(at)) continue;
    const isKept = KEPT_FIELDS.some((field) => bare(field) === bare(heading));
    const name = heading.trim() === "" ? `${at + 1}, which has no name` : shown(heading.trim());
    options.note(`ignored column ${name}${isKept && !options.keepIds ? " (see --keep-ids)" : ""}`);
  }
  return columns;
}

/** A row's fields, given the text at each position. */
export function pickFields(columns: Columns, textAt: (position: number) => string): GivenUser {
  const fields = {} as Record<GivenField, string>;
  for (const field of givenFields) {
    const parts = columns[field].map((at) => textAt(at).trim());
    fields[field] = parts.filter((part) => part !== "").join(" ");
  }
  return fields;
}
