/* Steps two units that were built from source with the prefixes one_ and two_. Its arguments are
 * a GUID and the value reference of an output for each. It prints those outputs. */
#include <stdio.h>
#include <stdlib.h>

#define CHECK(claim) (void)((claim) || (fprintf(stderr, "line %d\n", __LINE__), exit(1), 0))

#define UNIT(p)                                                                                  \
    void *p##fmi2Instantiate(const char *, int, const char *, const char *, const void *, int, int); \
    int p##fmi2SetupExperiment(void *, int, double, double, int, double);                        \
    int p##fmi2EnterInitializationMode(void *), p##fmi2ExitInitializationMode(void *);           \
    int p##fmi2DoStep(void *, double, double, int), p##fmi2Reset(void *);                        \
    int p##fmi2GetReal(void *, const unsigned *, size_t, double *);                              \
    int p##fmi2GetFMUstate(void *, void **), p##fmi2SetFMUstate(void *, void *);                 \
    int p##fmi2FreeFMUstate(void *, void **);                                                    \
    void p##fmi2FreeInstance(void *);                                                            \
                                                                                                 \
    static double p##run(const char *guid, unsigned output)                                      \
    {                                                                                            \
        void *unit = p##fmi2Instantiate("unit", 1, guid, "", NULL, 0, 0), *state = NULL;         \
        double value;                                                                            \
        CHECK(unit && !p##fmi2Instantiate("unit", 1, "another", "", NULL, 0, 0));                \
        CHECK(!p##fmi2GetReal(unit, &output, 1, &value) && !p##fmi2Reset(unit));                 \
        CHECK(!p##fmi2SetupExperiment(unit, 0, 0, 0, 1, 0.3));                                   \
        CHECK(!p##fmi2EnterInitializationMode(unit) && !p##fmi2ExitInitializationMode(unit));    \
        CHECK(!p##fmi2DoStep(unit, 0, 0.1, 0) && !p##fmi2GetFMUstate(unit, &state));             \
        CHECK(!p##fmi2DoStep(unit, 0.1, 0.1, 0) && !p##fmi2SetFMUstate(unit, state));            \
        CHECK(!p##fmi2DoStep(unit, 0.1, 0.2, 0) && p##fmi2DoStep(unit, 0.3, 0.1, 0) == 3);       \
        CHECK(!p##fmi2GetReal(unit, &output, 1, &value) && !p##fmi2FreeFMUstate(unit, &state));  \
        p##fmi2FreeInstance(unit);                                                               \
        return value;                                                                            \
    }

UNIT(one_)
UNIT(two_)

int main(int count, char **words)
{
    CHECK(count == 5);
    printf("%.17g %.17g", one_run(words[1], atoi(words[2])), two_run(words[3], atoi(words[4])));
    return 0;
}
