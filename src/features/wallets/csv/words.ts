// What people write in the headings and cells of a watch list, in the languages that Belfry knows.

/** Small letters without accents, and one space between words. */
export function folded(text: string): string {
  return text
    .slice(0, 200)
    .normalize("NFKD")
    .replace(/[\u0300-\u036f\ufe0f]/g, "")
    .normalize("NFC")
    .toLowerCase()
    .replace(/\s+/g, " ")
    .trim();
}

/** How a wallet begins, even a mistyped one. */
export const LIKE_A_WALLET =
  /^(0x\w|(bc|tb|bcrt)1\w{8}|bitcoin:\w{8}|[a-z0-9]{26}|(sh|wsh|w?pkh|pk|tr|rawtr|combo|addr|raw)\(|\[\w{8}[/\]])/i;

/** What a spreadsheet makes of a hexadecimal address that it takes for a number. */
export const MANGLED = /^\d([.,]\d+)?e\+\d+$/i;

/** An address or a public key anywhere in a text. A hash or a private key does not match. */
export const HOLDS_A_WALLET =
  /\b(0[xX][0-9a-fA-F]{40}\b|(bc|tb|bcrt)1[a-z0-9]{20}|(BC|TB|BCRT)1[A-Z0-9]{20}|(?![0-9a-f]{26})[123mn][1-9A-HJ-NP-Za-km-z]{25,34}\b|[xyztuvYZUV]pub\w{100}|(sh|wsh|w?pkh|pk|tr|rawtr|combo|addr|raw)\([[\w])/;

const COLD =
  "cold|kalt(e[rs]?)?|froide?s?|fri[ao]s?|fredd[ao]|koude?|zimn[ya]|kall|kold|soguk|холодн\\p{L}*";
const HOT =
  "hot|warm|hei(ss|ß)(e[rs]?)?|chaude?s?|calientes?|cald[ao]|quentes?|heet|gorac[ya]|sicak|горяч\\p{L}*";

const wordIn = (words: string, unspaced: string): RegExp =>
  new RegExp(`(?<!\\p{L})(is)?(${words})(wallets?|storage)?(?!\\p{L})|${unspaced}`, "u");

const [SAYS_COLD, SAYS_HOT] = [wordIn(COLD, "冷|コールド|콜드"), wordIn(HOT, "热|熱|ホット|핫")];

/** "Cold storage" is cold and "Hot" is hot. "Hot/Cold" and "not cold" are unclear. */
export function temperatureOf(text: string): "cold" | "hot" | "unclear" | undefined {
  const words = folded(text);
  const [cold, hot] = [SAYS_COLD.test(words), SAYS_HOT.test(words)];
  if (!cold && !hot) return undefined;
  const denied = /(?<!\p{L})(not?|non|nicht|kein\p{L}*|pas|nao|niet|nie|не)(?!\p{L})|[不非]/u;
  if ((cold && hot) || denied.test(words)) return "unclear";
  return cold ? "cold" : "hot";
}

// What a spreadsheet writes for a tick box depends on its language.
const YES =
  /^(true|yes|y|1([.,]0+)?|x|wahr|vrai|verdadero|verdadeiro|vero|waar|prawda|истина|ja|j|oui|si|sim|tak|evet|да|是|はい|예|[✓✔✅☑☒√🗸🗹])$/u;
const NO =
  /^(false|no|n|0([.,]0+)?|falsch|faux|falso|onwaar|fałsz|ложь|nein|non|nao|nee|nej|nie|hayır|нет|否|いいえ|아니요|[✗✘❌☐])$/u;

export function yesOrNo(cell: string): boolean | undefined {
  const word = folded(cell).replace(/[.!]$/, "");
  return YES.test(word) || (NO.test(word) ? false : undefined);
}

/** What people put in a cell to say that it is empty. */
export const isPlaceholder = (cell: string): boolean => /^([-–—]+|n\/?a|none)$/i.test(cell);

/** Matched against a heading's folded letters alone, the likeliest first. */
export const HEADINGS = {
  address: [
    /^(wallet)?address$/,
    /^(addr|adres|descriptor|xpub)|(address(es)?|adressen?|descriptor|[xyz]pub|publickey)$/,
    /direccion|indirizzo|endereco|адрес|地址|アドレス|주소/,
    /^wallet$/,
  ],
  label: [
    /^(wallet)?label$/,
    /(?<!chain|network)(label|name)$/,
    /^(bezeichnung|nom|nombre|nome|naam|nazwa|namn|navn|libelle|etiquet+[ae]|etichetta|название|имя|метка|名称|名稱|名前|标签|ラベル|이름)(d[eu].*)?$/,
    /^(description|beschreibung|descripcion|descrizione|descricao|alias|title|wallet)$/,
  ],
  network: [
    /^(network|chain)$/,
    /^(network|(block)?chain)(s|name|id)?$/,
    /^(netzwerk|netz|reseau|chaine|red|cadena|rete|rede|netwerk|siec|сеть|网络|網路|链|ネットワーク|네트워크)$/,
  ],
  gapLimit: [/^gap/],
};

export const lettersIn = (heading: string): string => folded(heading).replace(/\P{L}/gu, "");

/** The heading of a column whose addresses are not wallets to watch. */
export const NOT_OURS =
  /token|contract|counterpart|recipient|spender|destination|^(sent)?(from|to)(address)?$|^(notes?|comments?|memo|remarks?)$|url$|link$|explorer/;
