within ProcessPlants;
package Examples "Other trains from the same components"
end Examples;
