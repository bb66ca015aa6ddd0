const PRINTABLE_ASCII = /^[ -~]*$/;
const INVISIBLE = /[\p{Default_Ignorable_Code_Point}\p{Cf}]/gu;

/**
 * Returns a key that is equal for texts that differ only in case, Unicode form or invisible
 * characters. It follows Unicode's NFKC_Casefold. The keys are stored, so a change here needs a
 * migration.
 */
export function fold(text: string): string {
  if (PRINTABLE_ASCII.test(text)) return text.toLowerCase().trim();
  const visible = text.normalize("NFKD").replace(INVISIBLE, "").normalize("NFKD");
  return foldCase(visible).normalize("NFKC").trim();
}

/**
 * JavaScript has no case folding. Converting to lower, upper and lower case again makes ẞ, ß and SS
 * equal.
 */
function foldCase(text: string): string {
  return (
    text
      // Dotless ı is a letter of its own, and would come back as i.
      .replace(/[^ı]+/gu, (run) => run.toLowerCase().toUpperCase().toLowerCase())
      .replaceAll("ς", "σ")
  );
}
