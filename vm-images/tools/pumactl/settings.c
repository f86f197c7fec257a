// SPDX-License-Identifier: GPL-2.0
/*
 * The module's settings, and the values that each takes.
 */
#include "pumactl.h"

#include <limits.h>
#include <sys/sysinfo.h>

#define MAX_LATENCY_US	30000000
#define MAX_THRESHOLD	1000000000

/* `start` applies them in this order, so lending begins under the other settings. */
const struct setting settings[NR_SETTINGS] = {
	{ "authenticate", CHOICE, "1", .choices = "0, 1" },
	{ "seal", CHOICE, "1", .choices = "0, 1" },
	{ "strategy", CHOICE, "non-inclusive", .choices = "non-inclusive, exclusive" },
	{ "get_timeout_ms", NUMBER, "200", 1, 30000 },
	{ "sequential_filter", CHOICE, "1", .choices = "0, 1" },
	{ "latency_control", CHOICE, "1", .choices = "0, 1" },
	{ "latency_short_us", THRESHOLDS, "4000 8000", 1, MAX_LATENCY_US },
	{ "latency_long_us", THRESHOLDS, "4000 5000", 1, MAX_LATENCY_US },
	{ "lend_limit_mib", NUMBER, NULL, 0, UINT_MAX },
	{ "borrower_limit_mib", NUMBER, NULL, 0, UINT_MAX },
	{ "lend_paused", CHOICE, "0", .choices = "0, 1" },
	{ "detectors", CHOICE, "both", .choices = "both, shadow, pressure, none" },
	{ "pause_ms", NUMBER, "3000", 100, 3600000 },
	{ "refault_threshold", NUMBER, "32", 1, MAX_THRESHOLD },
	{ "activation_threshold", NUMBER, "32", 1, MAX_THRESHOLD },
	{ "takeback_threshold", NUMBER, "1024", 1, MAX_THRESHOLD },
	{ "lent_first", CHOICE, "1", .choices = "0, 1" },
	{ "rebalance_percent", NUMBER, "90", 0, 100 },
	{ "min_active_percent", NUMBER, "10", 0, 100 },
	{ "listen", ADDRESS, "" },
};

/* Whoever writes the start of a name means that name, however long its rest. */
static unsigned int remoteness(const char *typed, const char *name)
{
	bool abbreviates = !strncasecmp(typed, name, strlen(typed));

	return edit_distance(typed, name) + (abbreviates ? 0 : 100);
}

/* @other_names is NULL, or lists more words to suggest and ends with NULL. */
const struct setting *find_setting(const char *name, const char *const *other_names)
{
	const char *nearest = settings[0].name;

	if (same(name, "key"))
		fail("the key is kept in a file of its own: see `key` and key_file in pumactl(8)");
	for (int i = 0; i < NR_SETTINGS; i++) {
		if (same(name, settings[i].name))
			return &settings[i];
		if (remoteness(name, settings[i].name) < remoteness(name, nearest))
			nearest = settings[i].name;
	}
	for (; other_names && *other_names; other_names++)
		if (remoteness(name, *other_names) < remoteness(name, nearest))
			nearest = *other_names;
	fail("there is no setting '%s': did you mean %s?", printable(name), nearest);
}

static bool in_range(const struct setting *setting, const char *digits, unsigned long long *number)
{
	return parse_number(digits, number) && *number >= setting->least &&
	       *number <= setting->most;
}

static const char *checked_number(const struct setting *setting, const char *value)
{
	unsigned long long number;

	if (!in_range(setting, value, &number))
		fail("%s takes a whole number from %u to %u, not '%s'",
		     setting->name, setting->least, setting->most, printable(value));
	return text("%llu", number);
}

static const char *checked_choice(const struct setting *setting, const char *value)
{
	char *choices = text("%s", setting->choices);

	for (char *choice = strtok(choices, ", "); choice; choice = strtok(NULL, ", "))
		if (same(choice, value))
			return choice;
	fail("%s takes one of %s, not '%s'", setting->name, setting->choices, printable(value));
}

static const char *checked_thresholds(const struct setting *setting, const char *value)
{
	char *first = strtok(text("%s", value), BLANKS);
	char *second = first ? strtok(NULL, BLANKS) : NULL;
	unsigned long long resume, pause;

	if (!second || strtok(NULL, BLANKS) || !in_range(setting, first, &resume) ||
	    !in_range(setting, second, &pause) || resume > pause)
		fail("%s takes RESUME PAUSE, with %u <= RESUME <= PAUSE <= %u, not '%s'",
		     setting->name, setting->least, setting->most, printable(value));
	return text("%llu %llu", resume, pause);
}

/* Returns the value as the module would show it. */
const char *checked_value(const struct setting *setting, const char *value)
{
	switch (setting->kind) {
	case NUMBER:
		return checked_number(setting, value);
	case CHOICE:
		return checked_choice(setting, value);
	case THRESHOLDS:
		return checked_thresholds(setting, value);
	default:
		return !*value || same(value, "off") ? "" : checked_address(value);
	}
}

const char *default_value(const struct setting *setting)
{
	struct sysinfo machine;

	if (setting->initial)
		return setting->initial;
	if (sysinfo(&machine))
		fail("cannot tell the size of RAM: %m");
	return text("%llu", (unsigned long long)machine.totalram * machine.mem_unit / MIB);
}

const char *current_value(const struct setting *setting)
{
	return read_value(text(PUMA "/%s", setting->name));
}

void apply_setting(const struct setting *setting, const char *value)
{
	int error;

	if (setting->kind == ADDRESS) {
		lend_at(value);
		return;
	}
	error = change_value(text(PUMA "/%s", setting->name), value);
	if (error)
		fail("cannot set %s to %s: %s", setting->name, value, strerror(error));
}

/* As a line of the configuration file, or alone if @name is NULL. */
void print_setting(const char *name, const char *value)
{
	if (name)
		printf("%s = ", name);
	puts(*value ? value : "off");
}
