// The public services that channels use unless they are told otherwise.
export const DEFAULT_EXPO_URL = "https://exp.host";
export const DEFAULT_NTFY_URL = "https://ntfy.sh";
export const DEFAULT_TELEGRAM_URL = "https://api.telegram.org";
