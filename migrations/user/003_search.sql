-- `search` ignores accents and punctuation, which the *_key columns keep. The rest of the folding
-- is done here and not in the service, so that it covers whatever any version writes. An index
-- holds these functions' results: to change one, make a new function and a new index.
-- This file is ASCII, so that a database of any encoding can read it.

-- The keys that user_search_form would change. Most users have none, and cost nothing to index.
CREATE FUNCTION user_search_keys(username text, email text, full_name text) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN
  CASE WHEN octet_length(username) > length(username) OR username LIKE '%''%'
    THEN username || E'\n' ELSE '' END ||
  CASE WHEN octet_length(email) > length(email) OR email LIKE '%''%'
    THEN email || E'\n' ELSE '' END ||
  CASE WHEN octet_length(full_name) > length(full_name)
      OR full_name LIKE '%''%' OR full_name LIKE '%`%' OR full_name LIKE '%-%'
    THEN full_name ELSE '' END;

-- Folded text without accents, apostrophes and dashes, in the letters that a keyboard has.
DO $do$
BEGIN
  -- PostgreSQL knows Unicode in no other encoding.
  IF getdatabaseencoding() <> 'UTF8' THEN
    CREATE FUNCTION user_search_form(form text) RETURNS text
    LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN translate(form, '''`-', '');
    RETURN;
  END IF;

  CREATE FUNCTION user_search_form(form text) RETURNS text
  LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
  BEGIN
    -- Where an umlaut, a ring or a stroke may also be typed as ae, oe, ue, aa or dj, keep both.
    IF form ~ '[\u00e4\u00f6\u00fc\u00f8\u00e5\u0111]' THEN
      form := form || E'\n' || replace(replace(replace(replace(replace(replace(form,
        U&'\00E4', 'ae'), U&'\00F6', 'oe'), U&'\00FC', 'ue'), U&'\00F8', 'oe'),
        U&'\00E5', 'aa'), U&'\0111', 'dj');
    END IF;

    -- An accent typed as an apostrophe was folded to a space and that accent, so the space goes too.
    form := regexp_replace(normalize(form, NFD),
      ' ?[\u0300-\u036f]|[-''`\u00b7\u02b9-\u02bf\u2010-\u2015\u2018-\u201b\u2032\u2212\ua78c]',
      '', 'g');
    IF octet_length(form) = length(form) THEN RETURN form; END IF;

    -- Latin letters that do not decompose: the ligatures ae and oe, thorn, those with a stroke or a
    -- hook, eth, dotless i, eng, schwa, and open e and o.
    IF form ~ '[\u00e6-\u02af]' THEN
      form := translate(
        replace(replace(replace(form, U&'\00E6', 'ae'), U&'\0153', 'oe'), U&'\00FE', 'th'),
        U&'\00F8\0142\0111\0127\0167\0268\0289\01E5\0253\0257\0256\0199\01B4\00F0\0131\014B\0259\01DD\025B\0254',
        'oldhtiugbddkydineeeo');
      IF octet_length(form) = length(form) THEN RETURN form; END IF;
    END IF;

    -- The marks that Cyrillic, Hebrew, Arabic and Devanagari may leave out, and other scripts'
    -- apostrophes and dashes. Marks that make another letter, as in kana and Thai, stay.
    form := regexp_replace(form,
      '[\u0483-\u0489\u055a\u058a\u0591-\u05c7\u05f3\u0610-\u061a\u0640\u064b-\u065f\u0670\u093c'
      '\u1ab0-\u1aff\u1dc0-\u1dff\u2e3a\u2e3b\u301c\u30a0\u30fb\ufe20-\ufe2f]', '', 'g');

    -- Arabic and Persian keyboards differ in yeh, kaf, heh, alef and the digits.
    IF form ~ '[\u0600-\u06ff]' THEN
      form := translate(form,
        U&'\0649\06CC\06A9\0629\06D5\06C1\0671'
          '\0660\0661\0662\0663\0664\0665\0666\0667\0668\0669'
          '\06F0\06F1\06F2\06F3\06F4\06F5\06F6\06F7\06F8\06F9',
        U&'\064A\064A\0643\0647\0647\0647\0627'
          '01234567890123456789');
    END IF;

    -- Katakana becomes hiragana.
    IF form ~ '[\u30a1-\u30f6]' THEN
      form := translate(form,
        U&'\30A1\30A2\30A3\30A4\30A5\30A6\30A7\30A8\30A9\30AA\30AB\30AC\30AD\30AE\30AF\30B0\30B1\30B2'
          '\30B3\30B4\30B5\30B6\30B7\30B8\30B9\30BA\30BB\30BC\30BD\30BE\30BF\30C0\30C1\30C2\30C3\30C4'
          '\30C5\30C6\30C7\30C8\30C9\30CA\30CB\30CC\30CD\30CE\30CF\30D0\30D1\30D2\30D3\30D4\30D5\30D6'
          '\30D7\30D8\30D9\30DA\30DB\30DC\30DD\30DE\30DF\30E0\30E1\30E2\30E3\30E4\30E5\30E6\30E7\30E8'
          '\30E9\30EA\30EB\30EC\30ED\30EE\30EF\30F0\30F1\30F2\30F3\30F4\30F5\30F6',
        U&'\3041\3042\3043\3044\3045\3046\3047\3048\3049\304A\304B\304C\304D\304E\304F\3050\3051\3052'
          '\3053\3054\3055\3056\3057\3058\3059\305A\305B\305C\305D\305E\305F\3060\3061\3062\3063\3064'
          '\3065\3066\3067\3068\3069\306A\306B\306C\306D\306E\306F\3070\3071\3072\3073\3074\3075\3076'
          '\3077\3078\3079\307A\307B\307C\307D\307E\307F\3080\3081\3082\3083\3084\3085\3086\3087\3088'
          '\3089\308A\308B\308C\308D\308E\308F\3090\3091\3092\3093\3094\3095\3096');
    END IF;

    -- From Thai to Hangul, a name is typed with or without its space. Syllables are put together
    -- again, so that one does not match the start of another.
    IF form ~ '[\u0e00-\u11ff\u3040-\u9fff]' THEN
      RETURN normalize(replace(form, ' ', ''), NFC);
    END IF;
    RETURN form;
  END
  $$;
END
$do$;

-- What the index holds of a search form: each pair of characters, and with Chinese, Japanese
-- or Korean each character too. pg_trgm will not do, since the locale decides what it calls a letter.
CREATE FUNCTION user_search_grams(form text) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
DECLARE
  grams text[] := CASE WHEN form ~ '[\u2e80-\U0003ffff]' THEN string_to_array(form, NULL) ELSE '{}' END;
BEGIN
  FOR place IN 1 .. length(form) - 1 LOOP
    grams := array_append(grams, substr(form, place, 2));
  END LOOP;
  RETURN grams;
END
$$;

-- pg_trgm cannot look up two letters, as in Xu or Ng, but can look them up with each thing that may
-- follow: the end, or an ASCII character. Before any other character, they are in a search form.
CREATE FUNCTION user_search_pair_patterns(pair text) RETURNS text[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ARRAY(
  SELECT '%' || pair || E'\\' || chr(code) || '%' FROM generate_series(10, 126) AS code
  WHERE code = 10 OR code >= 32 AND code NOT BETWEEN ascii('A') AND ascii('Z')
) || ('%' || pair);
