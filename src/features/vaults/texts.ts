import type { Message, Wording } from "../../core/delivery/push/topic.ts";
import { DAY, HOUR, MINUTE, type Millis } from "../../lib/clock.ts";

/** An alert as the Rewind app reads it, in a push and in the `notifications` list. */
export type Notification = {
  vaultId: string;
  walletUUID: string;
  walletName: string;
  vaultNumber: number;
  watchtowerId: string;
  txid: string;
  attemptCount: number;
  /** In seconds. */
  firstDetectedAt: number;
  networkId: string;
};

interface Language {
  title: string;
  alarm(vaultNumber: number, wallet: string): string;
  reminder(attempt: number, ago: string): string;
}

const LANGUAGES = {
  en: {
    title: "Your vault is being opened",
    alarm: (vaultNumber, wallet) =>
      `Someone has started to open vault #${vaultNumber} of “${wallet}”. If it was not you, open Rewind and rescue your coins now.`,
    reminder: (attempt, ago) => `Attempt ${attempt}, first detected ${ago}.`,
  },
  es: {
    title: "Están abriendo tu bóveda",
    alarm: (vaultNumber, wallet) =>
      `Alguien ha empezado a abrir la bóveda n.º ${vaultNumber} de «${wallet}». Si no has sido tú, abre Rewind y rescata tus fondos ahora.`,
    reminder: (attempt, ago) => `Intento ${attempt}, detectado por primera vez ${ago}.`,
  },
} satisfies Record<string, Language>;

export function languageOf(locale: string): keyof typeof LANGUAGES {
  return /^es($|[-_])/i.test(locale.trim()) ? "es" : "en";
}

function ago(language: string, age: Millis): string {
  const format = new Intl.RelativeTimeFormat(language);
  if (age < HOUR) return format.format(-Math.floor(Math.max(age, 0) / MINUTE), "minute");
  if (age < 2 * DAY) return format.format(-Math.floor(age / HOUR), "hour");
  return format.format(-Math.floor(age / DAY), "day");
}

/**
 * The push for an alert. Only the wallet's name is shortened to make it fit: the app needs the
 * rest.
 */
export function wordAlert(notification: Notification, locale: string, age: Millis): Wording {
  const language = languageOf(locale);
  const { title, alarm, reminder } = LANGUAGES[language];
  const { vaultNumber, attemptCount } = notification;
  const tail = attemptCount > 1 ? ` ${reminder(attemptCount, ago(language, age))}` : "";
  const named = (walletName: string): Message => ({
    title,
    body: alarm(vaultNumber, walletName) + tail,
    data: { ...notification, walletName },
  });
  return (fits) => named(shorten(notification.walletName, (name) => fits(named(name))));
}

/** The longest beginning of `text` that fits, cut between whole characters as people see them. */
function shorten(text: string, fits: (text: string) => boolean): string {
  if (fits(text)) return text;
  const cuts = Array.from(new Intl.Segmenter().segment(text), ({ index }) => index);
  const cutAt = (n: number): string => `${text.slice(0, cuts[n])}…`;
  let [fitting, tooLong] = [0, cuts.length];
  while (tooLong - fitting > 1) {
    const middle = Math.floor((fitting + tooLong) / 2);
    if (fits(cutAt(middle))) fitting = middle;
    else tooLong = middle;
  }
  return cutAt(fitting);
}
