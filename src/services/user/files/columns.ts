import { fold } from "../domain/fold.js";
import type { GivenField, GivenUser } from "../domain/given-user.js";
import { type ReadOptions, shown } from "./reading.js";

/** The positions of the columns that hold each field. Several columns of one field are joined. */
export interface Columns extends Readonly<Record<GivenField, readonly number[]>> {
  /** Other columns that hold a full name. A row whose name is empty takes the first that is not. */
  readonly otherNames: readonly (readonly number[])[];
}

// The headings of each field, best first. A pattern is used only if no earlier one matches.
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
  id: [/^id$/, /^userid$/, /^pk$/],
  created_at: [
    /^createdat$/,
    /^(created|createdon|createtime|createddate|datecreated)$/,
    /^datejoined$/,
  ],
  updated_at: [/^updatedat$/, /^(updated|updatedon|updatetime|modified|modifiedat|lastmodified)$/],
};
const NAME_PARTS = [
  /^((first|given|fore|vor)name|prenom)$/,
  /^middlename$/,
  /^((last|family|sur|nach)name|nom)$/,
];

// The keys under which other systems nest a user's fields, such as Django's `fields.email`.
export const WRAPPER = /^(fields|attributes|profile|properties|traits|_source|name)\./i;
// Import templates add a label to a heading, as in "Email Address [Required]".
const LABEL = /[[(](required|optional)[\])]\s*$/i;

export const givenFields = Object.keys(HEADINGS) as readonly GivenField[];
const REQUIRED_FIELDS: readonly GivenField[] = ["username", "email", "id"];
const KEPT_FIELDS: readonly GivenField[] = ["id", "created_at", "updated_at"];

/** Normalizes a heading by removing its case, accents, spaces and punctuation. */
function bare(heading: string): string {
  return fold(heading.slice(0, 200))
    .normalize("NFD")
    .replace(/[^\p{L}\p{N}]/gu, "");
}

function positionsOf(names: string[], fits: (name: string, at: number) => boolean): number[] {
  return names.flatMap((name, at) => (fits(name, at) ? at : []));
}

const withoutWrapperAndLabel = (heading: string): string =>
  bare(heading.replace(WRAPPER, "").replace(LABEL, ""));

/** Returns each group of columns that could hold a field. More than one group is ambiguous. */
export function candidatesFor(
  field: GivenField,
  headings: string[],
  options: ReadOptions,
): number[][] {
  const names = headings.map(bare);
  const named = (given: string): number[] => {
    const exact = positionsOf(headings, (heading) => heading.trim() === given);
    return exact.length > 0 ? exact : positionsOf(names, (name) => name === bare(given));
  };
  const chosen = options.columns[field];
  if (chosen !== undefined) {
    const found = chosen.flatMap(named);
    return found.length > chosen.length ? separately(found) : found.length > 0 ? [found] : [];
  }

  // A column that --column gives to another field fills this one too, if this one is required and
  // has no other column.
  const taken = Object.values(options.columns).flat().flatMap(named);
  const search = (spelled: string[]): number[][] => {
    const found = recognize(field, spelled, taken);
    return found.length === 0 && REQUIRED_FIELDS.includes(field)
      ? recognize(field, spelled, [])
      : found;
  };
  const found = search(names);
  return found.length > 0 ? found : search(headings.map(withoutWrapperAndLabel));
}

const separately = (positions: number[]): number[][] => positions.map((at) => [at]);

/** Finds a field's columns by their usual headings. */
function recognize(field: GivenField, names: string[], taken: number[]): number[][] {
  const matching = (pattern: RegExp): number[] =>
    positionsOf(names, (name, at) => pattern.test(name) && !taken.includes(at));
  const found = HEADINGS[field].map(matching).find(({ length }) => length > 0);
  if (found !== undefined || field !== "full_name") return separately(found ?? []);
  const parts = namePartsIn(names);
  const repeated = parts.find(({ length }) => length > 1);
  if (repeated !== undefined) return separately(repeated);
  // Unless there is both a first and a last name, "name" may be the missing part or the whole name.
  const [first = [], , last = []] = parts;
  const name = first.length > 0 && last.length > 0 ? [] : matching(/^name$/);
  return [...separately(name), parts.flat()].filter(({ length }) => length > 0);
}

function namePartsIn(names: string[]): number[][] {
  return NAME_PARTS.map((pattern) => positionsOf(names, (name) => pattern.test(name)));
}

/** The display name and the parts of a name, where they are not ambiguous and not read already. */
function otherNamesIn(headings: string[], used: readonly number[]): number[][] {
  const names = headings.map(withoutWrapperAndLabel);
  const wholeNames = HEADINGS.full_name.map((one) => [
    positionsOf(names, (name) => one.test(name)),
  ]);
  return [...wholeNames, namePartsIn(names)]
    .filter((parts) => parts.every(({ length }) => length <= 1))
    .map((parts) => parts.flat())
    .filter((group) => group.some((at) => !used.includes(at)));
}

/** Whether a cell is one of these headings, or a usual heading of any field. */
export function isHeading(cell: string, headings: string[]): boolean {
  const name = bare(cell);
  const known = [...Object.values(HEADINGS).flat(), ...NAME_PARTS, /^name$/];
  return name !== "" && (headings.map(bare).includes(name) || known.some((one) => one.test(name)));
}

/**
 * Finds the fields among a table's headings or an object's keys, and notes which columns are
 * ignored. Returns an error message if a field is ambiguous.
 */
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
  const isNameChosen = options.columns.full_name !== undefined;
  const otherNames = isNameChosen ? [] : otherNamesIn(headings, columns.full_name);
  for (const found of otherNames)
    options.note(`reading ${list(found)} as full_name where that is empty`);
  const used = new Set([...Object.values(columns), ...otherNames].flat());
  for (const [at, heading] of headings.entries()) {
    if (used.has(at)) continue;
    const isKept = KEPT_FIELDS.some((field) => bare(field) === bare(heading));
    const name = heading.trim() === "" ? `${at + 1}, which has no name` : shown(heading.trim());
    options.note(`ignored column ${name}${isKept && !options.keepIds ? " (see --keep-ids)" : ""}`);
  }
  return { ...columns, otherNames };
}

/** Returns a row's fields, given the text at each position. */
export function pickFields(columns: Columns, textAt: (position: number) => string): GivenUser {
  const joined = (positions: readonly number[]): string =>
    positions
      .map((at) => textAt(at).trim())
      .filter((part) => part !== "")
      .join(" ");
  const fields = {} as Record<GivenField, string>;
  for (const field of givenFields) fields[field] = joined(columns[field]);
  for (const positions of columns.otherNames) fields.full_name ||= joined(positions);
  return fields;
}
