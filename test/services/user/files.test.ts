import { stringify } from "csv-stringify/sync";
import fc from "fast-check";
import { expect, test } from "vitest";
import { readTime, timeZoneNamed } from "../../../src/services/user/domain/given-time.js";
import { fileFormats } from "../../../src/services/user/files/write-users.js";
import { read } from "./read-file.js";

const USERS = ["ada/a@x/Ada L", "007/h@x/Hélène O’B"];
const CSV = "username,email,full_name\nada,a@x,Ada L\n007,h@x,Hélène O’B\n";
const OBJECTS = [
  { username: "ada", email: "a@x", full_name: "Ada L" },
  { username: "007", email: "h@x", full_name: "Hélène O’B" },
];
const ARRAY = JSON.stringify(OBJECTS);
const LINES = OBJECTS.map((user) => JSON.stringify(user)).join("\n");
const utf16 = (text: string) => Buffer.from(text, "utf16le");
const utf32 = (text: string) =>
  Buffer.from(Uint32Array.from(text, (one) => one.charCodeAt(0)).buffer);
const WINDOWS_1252 = Buffer.from(CSV.replace("’", "\x92"), "latin1");
const withHeader = (header: string) => CSV.replace(/.*/, header);

test.each<[string, string | Buffer, object?]>([
  ["a byte-order mark and CRLF", `\ufeff${CSV.replaceAll("\n", "\r\n")}`],
  ["CR alone, and no last line end", CSV.trim().replaceAll("\n", "\r")],
  ["Excel's Unicode text", utf16(`\ufeff${CSV.replaceAll(",", "\t")}`)],
  ["UTF-16BE with no mark", utf16(CSV).swap16()],
  ["UTF-32", utf32(`\ufeff${CSV}`)],
  ["a code page that is named", WINDOWS_1252, { encoding: "cp1252" }],
  ["semicolons", `sep=;\n${CSV.replaceAll(",", ";")}`],
  ["a title and empty rows", `"Staff, by email\n\n,,\n${CSV.replaceAll("\n", "\n,,\n \n")}`],
  ["padded quotes", CSV.replace(/[^,\n]+/g, ' "$&" ')],
  ["other headings", withHeader("User Name,E-mail,Name")],
  ["a repeated header", CSV.replace("007", `\ufeff${CSV.split("\n")[0]}\n007`)],
  ["single quotes", CSV.replace(/[^,\n]+/g, "'$&'")],
  ["headings with line breaks", withHeader('"User\nname","E-mail\r\naddress","Full\nname"')],
  ["French headings", withHeader("Nom d’utilisateur,Adresse e-mail,Nom complet")],
  ["a title in brackets", `[2024] Staff\n${CSV}`],
  [
    "a title whose quote a later row would close",
    `"Staff\nusername,email,name,height\nada,a@x,Ada L,5"\n007,h@x,Hélène O’B,`,
  ],
  [
    "joined files whose columns differ",
    "username,email,name,team\nada,a@x,Ada L,A\nusername,email,team,name\n007,h@x,B,Hélène O’B",
  ],
  [
    "a separator after each row",
    "username,email,name,team\nada,a@x,Ada L,A,\n007,h@x,Hélène O’B,B,",
  ],
  ["a reply with another list first", `{"results":[],"users":${ARRAY}}`],
  ["a name in parts", "Surname|First name|Login|Mail\nL|Ada|ada|a@x\nO’B|Hélène|007|h@x"],
  [
    "chosen columns",
    withHeader("Name,email,Who"),
    { columns: { username: ["name"], full_name: ["Who"] } },
  ],
  ["no header", withHeader(""), { header: "username,email,full_name" }],
  [
    "joined files with other headings in another order",
    "username,email,name\nada,a@x,Ada L\nName,Login,Mail\nHélène O’B,007,h@x",
  ],
  ["a JSON array", ARRAY],
  ["indented JSON in UTF-16", utf16(`\ufeff${JSON.stringify(OBJECTS, null, 2)}`)],
  ["a list reply", `{"next_page_token":"","users":${ARRAY.replaceAll("full_name", "fullName")}}`],
  [
    "a reply for each page",
    OBJECTS.map((user) => JSON.stringify({ users: [user], more: [1] })).join("\n"),
  ],
  ["JSON Lines", `\n${LINES.replace("\n", "\r\n\r\n")}`],
  ["objects as jq prints them", OBJECTS.map((user) => JSON.stringify(user, null, 2)).join("\n")],
])("reads %s, however the bytes arrive", async (_, file, options) => {
  for (const size of [1, 7, 65_536]) expect((await read(file, options, size)).users).toEqual(USERS);
});

test.each<[string | Buffer, RegExp, object?]>(
  [
    [WINDOWS_1252, /^line 3: .* not valid UTF-8.*--encoding/],
    [CSV, /^--encoding takes/, { encoding: "klingon" }],
    [withHeader("name,email,x"), /^line 1: .*--column username=/],
    [withHeader("username,email,E-Mail"), /"email" and "E-Mail".*--column email=/],
    [withHeader("username,email,name,surname"), /--column full_name=/],
    [withHeader("username,email,Vorname,Name"), /--column full_name=/],
    [withHeader("username,email,name,middle name,surname"), /--column full_name=/],
    [withHeader("username,email,first name,given name,surname"), /--column full_name=/],
    ["username,email;\na,a@x;", /"email;" .*saved again with ";"/],
    ["username;email;full_name,,\na;a@x;Ada,,", /"full_name,," .*saved again with ","/],
    ['{"items":[],"username":"a","email":"a@x"}', /both a user and a list/],
    [`{"data":{"users":${ARRAY}}}`, /pass that list alone/],
    ["username,email,name,team\na,a@x,A,\nb,b@x,Lovelace, Ada,", /^3: has 5 cells/],
    [withHeader(""), /--header/],
    [CSV, /no column for id/, { keepIds: true }],
    [CSV, /no column for full_name/, { columns: { full_name: ["typo"] } }],
    ["PK\x03\x04", /workbook/],
    [`// staff\n${ARRAY}`, /remove the line "\/\/ staff"/],
    [ARRAY.slice(0, -1), /cut short/],
    [`${ARRAY}\nmore`, /^line 2: .*not a user/],
    [CSV + "x".repeat(1_100_000), /^line 4: .*limit of 1000000/],
    [`[{"a":"${"x".repeat(1_100_000)}`, /^line 1: .*limit of 1000000/],
  ].map(([file, cause, options]) => [cause, file, options]),
)("stops with %s", async (cause, file, options) => {
  expect((await read(file, options)).rows.at(-1)).toMatch(cause);
});

test("a broken row costs only itself, and lines are counted through quotes", async () => {
  const table =
    'username,email,name,notes,\na,a@x,A,"two\r\nlines"\nb,b@x,"B\nc,c@x,"C"\nd,d@x,D,x,y\ne,e@x,5" E\nf,"f\ng,g@x';
  expect((await read(table)).rows).toEqual([
    "2: a/a@x/A",
    expect.stringMatching(/^4: a quote/),
    "5: c/c@x/C",
    expect.stringMatching(/^6: has 5 cells and the header has 4/),
    '7: e/e@x/5" E',
    expect.stringMatching(/^8: a quote/),
    "9: g/g@x/",
  ]);
  const lines = [
    '{"username":"a',
    '{"email":"a@x","email":"b@x"}',
    '{"username":9007199254740993}',
    "7",
    '{"username":7,"email":"b@x","name":null,"items":[]}',
  ];
  expect((await read(lines.join("\n"))).rows).toEqual([
    "1: is not valid JSON",
    "2: has a key twice",
    expect.stringMatching(/^3: username must be text/),
    "4: is not a JSON object",
    "5: 7/b@x/",
  ]);
});

test("a user without an address is no header, whatever the other cells hold", async () => {
  const table = "username,email,role,notify\na,,user,email\nb,n/a,user,mail\nc,c@x,user,email";
  expect((await read(table)).rows).toEqual(["2: a//", "3: b/n/a/", "4: c/c@x/"]);
});

test.each([
  ["Lovelace, Ada;a@x\nb;b@x", ["Lovelace, Ada/a@x/", "b/b@x/"]],
  ["Staff: March\na,a@x", ["Staff: March//", "a/a@x/"]],
  ["a;none", ["a/none/"]],
])(
  "with --header, the separator of %j is the one that sets an address apart",
  async (table, users) => {
    for (const size of [1, 65_536])
      expect((await read(table, { header: "username,email" }, size)).users).toEqual(users);
  },
);

test("says what it leaves out or interprets", async () => {
  expect((await read("Staff\nid,Login,email,Ro\x1ble\n")).notes).toEqual([
    'ignored line 1, above the header: "Staff"',
    'reading "Login" as username',
    'ignored column "id" (see --keep-ids)',
    'ignored column "Ro\\u001ble"',
  ]);
  expect(
    (await read('{"users":[{"a":1},{"a":2,"email":""}],"next_page_token":"x"}')).notes,
  ).toEqual(['ignored column "a"', expect.stringContaining("more users than this file")]);
});

test.each([
  ["a,a@x,Ada", /^line 2: has fewer cells/],
  ["a,a@x,Lovelace, Ada,", /^line 2: has more cells/],
  ['a,a@x,A,"B\nb,B,b@x,5"', /^line 2: .*may be other users/],
  ["a,a@x,NULL,\nb,b@x,\\N,", /^line 2: full_name "NULL" may stand for no value/],
  ["1.23457E+11,a@x,A,", /^line 2: username .* rounded/],
  ['="007",a@x,A,', /^line 2: username .* quotes/],
  ["a,a@x,O\\'Brien,", /^line 2: full_name .* escape/],
  ...[
    "HÃ©lÃ¨ne",
    "Ã‰mile",
    "MichaÅ‚",
    "ÐŸÐµÑ‚Ñ€",
    "å±±ç”°",
    "???? ??",
    "Micha? Wa??sa",
    "Erdo?an",
  ].map((name) => [`a,a@x,${name},`, /^line 2: full_name .* wrong encoding/]),
])("says once that %j may not be what was meant", async (rows, doubt) => {
  expect((await read(`username,email,full_name,team\n${rows}`)).notes).toEqual([
    'ignored column "team"',
    expect.stringMatching(doubt),
  ]);
});

test("names in the right encoding raise no doubt", async () => {
  const names = ["ÅSA ÖZ", "JOSÉ’S", "«André»", "“Zoë”", "Tomáš Kríž", "LUKÁŠ", "Þórð", "Who?"];
  const rows = names.map((name) => `a,a@x,${name}\n`).join("");
  expect((await read(`username,email,full_name\n${rows}`)).notes).toEqual([]);
});

test("between tabs, a quote that ends before its cell does is text", async () => {
  const table = 'username\tname\temail\na\t"Bob" Smith\ta@x\nb\t"B ""C"""\tb@x';
  expect((await read(table)).users).toEqual(['a/a@x/"Bob" Smith', 'b/b@x/B "C"']);
});

test("reads back any text that it, or a CSV library, wrote", async () => {
  const text = fc
    .string({ unit: fc.constantFrom(..."\"',;|=+-@\\{}[]: Né😀") })
    .map((one) => one.trim());
  const user = fc.record({ username: text, email: text.map((one) => `${one}@x`), fullName: text });
  const property = fc.asyncProperty(
    fc.array(user),
    fc.integer({ min: 1, max: 99 }),
    async (users, size) => {
      const records = users.map((one) => ({
        ...one,
        id: "1",
        version: 1,
        createdAt: 0,
        updatedAt: 0,
      }));
      const expected = users.map((one) => `${one.username}/${one.email}/${one.fullName}`);
      for (const { header, lines } of Object.values(fileFormats))
        expect((await read(header + lines(records), {}, size)).users).toEqual(expected);
      const rows = users.map((one) => [`${one.email}\n${one.fullName}`, `u${one.username}`, "e"]);
      const table = stringify([["notes", "username", "email"], ...rows], { delimiter: ";" });
      expect((await read(table, {}, size)).users).toEqual(rows.map(([, name]) => `${name}/e/`));
    },
  );
  await fc.assert(property, { seed: 14, numRuns: 100 });
});

test("a time is read only where it has one meaning", () => {
  const same = [
    "1704164645",
    "1704164645000",
    "2024-01-02T03:04:05Z",
    "2024-01-02 08:34:05+05:30",
    "2024-01-01 22:04:05 -0500 EST",
    "2024-01-02 03:04:05+00",
  ];
  for (const text of same)
    expect(Date.parse(readTime(text, undefined)), text).toBe(1_704_164_645_000);
  expect(readTime("2024-07-01 12:00:00.123456", timeZoneNamed("Europe/Paris"))).toBe(
    "2024-07-01T10:00:00.123456Z",
  );
  // As an export writes a time before 1970.
  expect(readTime("-86400", undefined)).toBe("1969-12-31T00:00:00.000Z");
  expect(readTime("2024-07-01 12:00", undefined).problem).toContain("--time-zone");
  for (const text of ["01/02/2024", "2024-02-30T00:00:00Z", "45293", "20240102", "1.7E+09", "soon"])
    expect(readTime(text, timeZoneNamed("UTC")), text).toHaveProperty("problem");
  for (const text of ["2024", "31012024", "1312024", "202401311030", "2024-01-31T10:30:00+99:00"])
    expect(readTime(text, timeZoneNamed("UTC")), text).toHaveProperty("problem");
});
